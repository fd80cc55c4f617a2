"""From a call's labelled arguments to dimensions, bin edges and classes of pairs."""
