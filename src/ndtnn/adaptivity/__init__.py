"""Which sizes to try, when to stop and why: plain values in, plain values out."""
