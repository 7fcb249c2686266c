"""From a file of returns or prices, as it is published, to the returns that a portfolio needs."""
