"""dssopf's own power flow and its sensitivities. Nothing here sees OpenDSS's answer."""
