"""Models in from other libraries, and results out. Each library is an optional extra, imported when it is used."""
