import pytest

from testbed.errors import InputError
from testbed.view.tables import GrowingTable


def test_each_whole_row_is_given_once_while_the_file_grows_and_is_replaced(tmp_path):
    path = tmp_path / "frames.csv"
    table = GrowingTable(path)
    assert not len(table.news())
    path.write_text("time_s,state\n1,lost\n2,tra")
    assert table.news()["time_s"].tolist() == [1]
    with path.open("a") as file:
        file.write("cking\n")
    assert table.news().words("state") == ["tracking"]
    (tmp_path / "new").write_text("time_s,state\n1.0,lost\n2.0,tracking\n3.0,lost\n")
    (tmp_path / "new").replace(path)
    assert table.news()["time_s"].tolist() == [3]
    assert not len(table.news())


def test_a_finished_table_may_have_been_through_a_spreadsheet(tmp_path):
    (tmp_path / "frames.csv").write_text("time_s;state\r\n1;lost\r\n2;lost", encoding="utf-16")
    table = GrowingTable(tmp_path / "frames.csv")
    assert table.news(over=True)["time_s"].tolist() == [1, 2]
    assert not len(table.news(over=True))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time_s;state\n1;lost\n", "line 1: names no column time_s"),
        ("time_s,state\n1,lost\nx,lost\n", "line 3: time_s is not a number"),
        ("time_s,state\n1,5,lost\n", "line 2: has 3 cells"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, text, cause):
    (tmp_path / "frames.csv").write_text(text)
    with pytest.raises(InputError, match=f"frames.csv, {cause}"):
        GrowingTable(tmp_path / "frames.csv").news()["time_s"]
