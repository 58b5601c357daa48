"""The public functions and classes, which `dssopf` exports."""
