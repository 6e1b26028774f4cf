"""The signal model of Ruben (2015), chapter 4."""
