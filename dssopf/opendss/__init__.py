"""The only code that touches the OpenDSS engine or its script language."""
