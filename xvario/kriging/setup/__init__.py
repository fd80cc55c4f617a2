"""From a call's labelled arguments to small frozen values that agree with each other."""
