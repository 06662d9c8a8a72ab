"""Files and frames in; checked, ordered, scaled observations out."""
