"""The fault simulation: the real cycle, drivers and group controller in virtual time.

The feeder has an LTC, three regulators, a capacitor, eight inverters of five makes, a tie and a
sectionaliser. Of eight seeds, five dispatch curves, three curtail, one uses `shi-baran`, and one
drives regulators by set voltage. Spells of 20 to 90 minutes, with a fault every 100 s on average,
alternate with calms. catalogue.py has the faults, and witness.py the invariants. A seed replays
exactly.
"""
