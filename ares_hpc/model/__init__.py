"""What is believed: the parameters, models of the spectrum, and forward operators."""
