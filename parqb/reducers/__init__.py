"""The methods of reduction, and the interface that they share."""
