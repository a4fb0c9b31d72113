"""python -m benchmarks.honesty"""

from benchmarks.honesty.command import main

if __name__ == "__main__":
    main()
