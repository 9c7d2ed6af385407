"""python -m distbp"""

from distbp.cli.app import main

if __name__ == "__main__":
    main()
