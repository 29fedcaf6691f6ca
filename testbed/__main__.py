"""`python -m testbed` is `adaptslam`."""

from testbed.cli import main

main()
