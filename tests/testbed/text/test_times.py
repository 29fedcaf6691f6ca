import pytest

from testbed.errors import InputError
from testbed.text.numeric_table import select_numbers
from testbed.text.table import parse_table
from testbed.text.times import read_dates, time_of_cell

AFTERNOON_S = 1709650800  # date -u -d '2024-03-05 15:00:00' +%s


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-05T15:00:00.25Z",
        "2024-03-05 15:00:00.250000000",
        "[2024-03-05 15:00:00,250]",
        "2024.03.05_15.00.00.25",
        "2024/3/5 3:00:00.25 PM",
        "20240305150000250",
        "20240305T160000.25+0100",
        "2024-03-05 10:00:00.25 CDT",
        "2024-03-05 20:30:00.25 +05:30",
        "2024-03-05 16:00:00.25 +0100 CET",
        "2024-03-05 23:00:00.25 GMT+8",
        "2024-03-05 16:00:00.25 Europe/Berlin",
        "05.03.2024 15:00:00,25",
        "Tue, 05 Mar 2024 15:00:00.25 GMT",
        "March 5, 2024, 3:00:00.25 pm",
        "Tue Mar  5 07:00:00.25 PST 2024",
    ],
)
def test_one_moment_in_many_spellings(cell):
    assert time_of_cell(cell) == AFTERNOON_S + 0.25


@pytest.mark.parametrize(
    "cell", ["05/03/2024 15:00:00", "2024-13-05 15:00:00", "25:00:00", "1709650800", "10.11.12", ""]
)
def test_what_is_ambiguous_or_impossible_is_no_time(cell):
    assert time_of_cell(cell) is None


def dates(*cells):
    return read_dates(parse_table("time,x\n" + "".join(f"{c},1\n" for c in cells), "file"), 0)


def test_a_clock_runs_on_through_midnight_and_the_end_of_summer_time():
    assert dates("23:59:59", "12:00:01 AM").tolist() == [86_399, 86_401]
    before, after = dates("2024-11-03 01:59:59 CDT", "2024-11-03 01:00:00 CST")
    assert after - before == 1
    with pytest.raises(InputError, match="line 3: the time zone changes"):
        dates("2024-04-07 02:59:59 NZDT", "2024-04-07 02:00:00 NZST")


def test_a_table_of_numbers_may_be_timed_by_dates():
    text = "time,x\n2024-03-05 15:00:00.5,1\n2024-03-05 15:00:01,2\nthe end\n"
    numbers = select_numbers(parse_table(text, "file"), [0, 1], "a time and x")
    assert numbers.values.tolist() == [[AFTERNOON_S + 0.5, 1], [AFTERNOON_S + 1, 2]]
    assert len(numbers.junk) == 1
