"""The `dssopf` command. Its modules import the solvers only when a command needs them."""
