from extras.plots.command import main
from harness.messages import command

if __name__ == "__main__":
    command(main)
