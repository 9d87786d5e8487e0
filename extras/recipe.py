"""The command of extras/compat/recipe.py: from the paper's recipe to the released encoder's."""

import sys

from extras.compat import recipe
from harness.messages import command

if __name__ == "__main__":
    command(recipe.main)
else:
    sys.modules[__name__] = recipe  # its functions were released under this name
