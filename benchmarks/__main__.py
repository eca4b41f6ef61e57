"""Print every table of docs/performance.md: ``python -m benchmarks``."""

from benchmarks import designs, scale, speed, startup

if __name__ == "__main__":
    for part in (designs, speed, scale, startup):
        part.main()
