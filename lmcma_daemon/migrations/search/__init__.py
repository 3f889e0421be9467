"""The searches of formats 1 and 2, cut down to what a replay needs.

A change of one bit here makes a killed run unreadable, so never change them.
"""
