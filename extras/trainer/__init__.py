"""The general trainer, for what pretrain.py and forecast.py leave out. It builds on them.

stage1.py and stage2.py are its two commands. Each other file has one job.
"""
