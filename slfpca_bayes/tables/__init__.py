"""Any file or frame in, a plain table out. Nothing here knows of curves."""
