name: cstr
tau: 20.0
k: 300.0
beta: 5.0
x_f: 0.3947
x_c: 0.3816
alpha: 0.117
