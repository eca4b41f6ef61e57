"""Print every table of docs/performance.md: ``python -m benchmarks``."""

from benchmarks import scale, speed, startup

if __name__ == "__main__":
    for part in (speed, scale, startup):
        part.main()
