"""`python -m slfpca_bayes`."""

from slfpca_bayes.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
