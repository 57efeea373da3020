name: table
files: null
columns: null
decimal: null
encoding: null
sheet: null
check_units: true
only_writing: true
