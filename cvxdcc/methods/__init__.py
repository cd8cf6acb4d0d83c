"""The methods, each with its formula. They know no solver."""
