"""Searches over whole numbers that change the network itself: taps and switches."""
