typedef struct {
    double window[N_WINDOW]; /* recent measurements and inputs */
    double last_input[N_U];
    double started;  /* 1 once the window is filled */
    double known;    /* 1 once last_input is real */
    double residual; /* of the last step's root */
    double filtered; /* 1 if the safety filter changed the last input */
} memory;
