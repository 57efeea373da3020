name: column
temperatures: null
