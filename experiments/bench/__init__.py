"""Time mrijax, Diffrax and SUNDIALS MRIStep at equal achieved error."""
