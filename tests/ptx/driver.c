/* A libcuda.so.1 with no card behind it. Every call succeeds, and a launch goes to on_launch. */
#include <stdint.h>

typedef void *Handle;

void (*on_launch)(const void *configuration, Handle function, void **parameters);

int cuLaunchKernelEx(const void *configuration, Handle function, void **parameters, void **extra) {
    if (on_launch) on_launch(configuration, function, parameters);
    return 0;
}

static int give_new(Handle *out) {
    static uintptr_t count;
    *out = (Handle)++count;
    return 0;
}

int cuCtxGetCurrent(Handle *out) { *out = (Handle)1; return 0; }
int cuModuleLoadData(Handle *out, const void *image) { return give_new(out); }
int cuModuleGetFunction(Handle *out, Handle module, const char *name) { return give_new(out); }
int cuDeviceGet(int *out, int index) { *out = index; return 0; }
int cuDriverGetVersion(int *out) { *out = 13000; return 0; }
int cuGetErrorString(int code, const char **out) { *out = "an error of the mock driver"; return 0; }

/* Host memory stands for the card's. */
int cuPointerGetAttribute(uint64_t *out, int which, uint64_t address) { *out = address; return 0; }

/* Triton asks a function for its most threads, which is attribute 0. */
int cuFuncGetAttribute(int *out, int which, Handle function) { *out = which ? 0 : 1024; return 0; }

/* Of a card's attributes, only its shared memory is used. This is an H100's. */
int cuDeviceGetAttribute(int *out, int which, int device) { *out = 227 * 1024; return 0; }

#define SUCCEEDS(name) int name() { return 0; }
SUCCEEDS(cuInit) SUCCEEDS(cuDeviceGetCount) SUCCEEDS(cuDevicePrimaryCtxRetain)
SUCCEEDS(cuCtxSetCurrent) SUCCEEDS(cuCtxGetDevice) SUCCEEDS(cuCtxGetLimit) SUCCEEDS(cuCtxSetLimit)
SUCCEEDS(cuFuncSetAttribute) SUCCEEDS(cuFuncSetCacheConfig) SUCCEEDS(cuModuleUnload)
