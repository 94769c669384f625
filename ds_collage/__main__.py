import sys

from ds_collage.cli import main

if __name__ == "__main__":
    sys.exit(main())
