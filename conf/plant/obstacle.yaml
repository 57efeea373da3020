name: obstacle
