#include "lanes.h"
const Kernel solver_kernels[] = {{}};
