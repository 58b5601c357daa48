"""From a study to a solution: the formulation, repair against OpenDSS, and the certificate."""
