"""`make gpu-check`: all that can be learnt from eight minutes on a card, with no network."""
