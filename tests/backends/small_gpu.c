// A Vulkan driver that passes all on to Mesa's software one, and is out of memory for any allocation that has more bytes
// than the variable SMALL_GPU_BYTES says. REAL_DRIVER is defined as that driver's path.
#include <dlfcn.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { VK_ERROR_OUT_OF_DEVICE_MEMORY = -2 };

typedef struct {
    int type;
    const void* next;
    uint64_t bytes;
} Allocation;  // the start of VkMemoryAllocateInfo

typedef void* (*Lookup)(void* owner, const char* name);

static Lookup real_device_lookup;
static int (*real_allocate)(void* device, const Allocation* request, const void* callbacks, void* memory);

static void* real(const char* name) { return dlsym(dlopen(REAL_DRIVER, RTLD_NOW), name); }

static int allocate(void* device, const Allocation* request, const void* callbacks, void* memory) {
    const char* limit = getenv("SMALL_GPU_BYTES");
    if (limit && request->bytes > strtoull(limit, NULL, 10)) return VK_ERROR_OUT_OF_DEVICE_MEMORY;
    return real_allocate(device, request, callbacks, memory);
}

static void* device_lookup(void* device, const char* name) {
    void* function = real_device_lookup(device, name);
    if (strcmp(name, "vkAllocateMemory") != 0) return function;
    real_allocate = function;
    return allocate;
}

void* vk_icdGetInstanceProcAddr(void* instance, const char* name) {
    void* function = ((Lookup)real("vk_icdGetInstanceProcAddr"))(instance, name);
    if (strcmp(name, "vkGetDeviceProcAddr") != 0 || !function) return function;
    real_device_lookup = function;
    return device_lookup;
}

int vk_icdNegotiateLoaderICDInterfaceVersion(uint32_t* version) {
    return ((int (*)(uint32_t*))real("vk_icdNegotiateLoaderICDInterfaceVersion"))(version);
}

void* vk_icdGetPhysicalDeviceProcAddr(void* instance, const char* name) {
    return ((Lookup)real("vk_icdGetPhysicalDeviceProcAddr"))(instance, name);
}
