name: pendulum
