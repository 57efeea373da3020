name: grade_transition
