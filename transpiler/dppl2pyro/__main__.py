import sys

from dppl2pyro.cli import main

if __name__ == "__main__":
    sys.exit(main())
