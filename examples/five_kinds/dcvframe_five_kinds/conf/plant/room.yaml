name: room
outside: 10.0
