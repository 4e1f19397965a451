// A forward-looking variable that an autoregression drives, and a noisy reading of that.
var y z w;
varexo e u v;
parameters rho a;
rho = 0.6;
a = 0.5;

model(linear);
z = rho*z(-1) + e;
y = a*y(+1) + z + u;
w = z + v;
end;

estimated_params;
rho, beta_pdf, 0.5, 0.2;
stderr e, gamma_pdf, 1, 0.5;
stderr u, gamma_pdf, 1, 0.5;
stderr v, gamma_pdf, 1, 0.5;
end;

varobs y w;
