// A small nonlinear economy that uses most of what a file may. It means nothing.
@#define sectors = ["a", "b"]
@#ifndef options
@#define options = "presample=2"
@#endif
@#ifndef joint
@#define joint = false
@#endif
@#ifndef walk
@#define walk = false
@#endif

var c $c_{\%}$ (long_name='consumption; (real)') k, y, r
@#for s in sectors
  z_@{s}
@#endfor
  gy lev;
varexo e_a e_b e_r;
parameters alpha beta delta rho spare slope news;

share = 1/3;  % a helper, which is MATLAB's
alpha = share; beta = 0.99;
delta = 2.5d-2;
rho = 0.8; slope = 0.001; news = 0.3;
disp('calibrated; go on')

predetermined_variables k;

model;
# mpk = alpha*y(+1)/k(+1);
[name='Euler; with a tag']
1/c = beta/c(+1)*(mpk + 1 - delta);
y = exp(z_a)*k^alpha;
k(+1) = y - c*exp(z_b/10) + (1 - delta)*k;
z_a = rho*z_a(-1) - 0.1*z_a(-3) + e_a + news*e_a(-2);
z_b = 0.5*z_b(-1) + e_b + e_a(+1);
r = 1.01*(c(+2)/STEADY_STATE(c))^0.5*exp(e_r)*normcdf(z_b + 2)/normcdf(2);
gy = y/y(-1);
@#if walk
lev = lev(-1) + z_b + e_r;
@#else
lev - 1 = 0.7*(lev(-1) - 1) + z_b + e_r;
@#endif
end;

@#if walk
steady_state_model;
k = (alpha/(1/beta - 1 + delta))^(1/(1 - alpha)); y = k^alpha; c = y - delta*k;
r = 1.01; gy = 1; lev = 1; z_a = 0; z_b = 0;
end;
@#else
initval;
k = 20; y = 3; c = 2; r = 1; gy = 1; lev = 1;
end;
@#endif

steady(tolf=1e-14);

shocks;
var e_a; stderr 0.01;
var e_b = 0.02^2;
var e_r; stderr 0.005;
var e_a, e_r = 0.00001;
var r; stderr 0.002;
end;

estimated_params;
stderr e_a, 0.012, inv_gamma_pdf, 0.01, inf;
stderr e_b, 0.021, 0.001, 1, inv_gamma2_pdf, 0.02, 0.01;
stderr gy, 0.003, weibull_pdf, 0.004, 0.002;
corr e_a, e_b, 0.2, beta_pdf, 0, 0.3, -1, 1;
@#if joint
corr gy, r, 0.1, normal_pdf, 0, 0.2;
@#endif
alpha, 0.35, gamma_pdf, 0.33, 0.03, 0.1;
rho, 0.7, uniform_pdf, 0.5, 0.2;
slope, 0.0012, normal_pdf, 0.001, 0.001;
end;

varobs gy r lev;

observation_trends;
lev (slope);
end;

estimation(datafile='features_data.csv', order=1, mh_replic=0, @{options});
