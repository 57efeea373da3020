name: motor
