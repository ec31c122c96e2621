"""Print a generated part of the manual, without building the whole."""

import argparse

from docs.tools.reference import PARTS

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("part", choices=PARTS)
print(PARTS[parser.parse_args().part]())
