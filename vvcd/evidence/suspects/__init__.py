"""The records of the feeder that the readings say are probably wrong.

Near a solution, each possible error moves the readings in a pattern of its own. So does each
thing that is only roughly known even when the records are right. A suspect is a pattern that the
readings show, and that those allowances cannot make.
"""
