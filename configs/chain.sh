#!/bin/sh
# The energy of a chain of beads on springs, hung between two nails at height 0.
# Usage: chain.sh INPUT OUTPUT. INPUT holds the height of each bead, one to a line.
awk '
    { energy += ($1 - previous) ^ 2 / 2 + $1; previous = $1 }
    END { printf "%.17g\n", energy + previous ^ 2 / 2 }
' "$1" > "$2"
