"""Data files as people save them, read in bounded memory.

`sources` opens a file as bytes or text, `tables` finds its header and rows, `text` and `numbers`
interpret single fields, and `columns` joins them into arrays for a survey's variables.
"""
