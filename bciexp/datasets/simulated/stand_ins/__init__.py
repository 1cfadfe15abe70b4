"""Small simulated stand-ins, in each dataset's own file format, to try an experiment on."""
