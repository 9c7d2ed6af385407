"""The Ray engine: subgraphs in actors, and block tasks as remote functions. Only this package imports Ray."""
