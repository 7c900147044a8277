/* What a translated kernel is given. */
#include <fenv.h>
#include <stdint.h>

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef unsigned __int128 u128;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;
typedef __int128 s128;
typedef _Float16 f16;
typedef float f32;
typedef double f64;

typedef union {
    u64 u64; u32 u32; u16 u16; u8 u8;
    s64 s64; s32 s32; s16 s16; s8 s8;
    f64 f64; f32 f32; f16 f16;
} Register;

extern u32 TID[3], NTID[3], CTAID[3], NCTAID[3];
extern char *SHARED;
extern u64 STEPS;

void fault(const char *message);
void barrier(void);
void warp_barrier(u32 lanes);
u32 shuffle(u32 value, int source, u32 lanes);
u32 ballot(u32 value, u32 lanes);
u32 permuted(u32 low, u32 high, u32 choices);
f32 flushed(f32 x);
s64 saturated(f64 x, int bits, int is_signed);

#define ALIGNED(address, size) \
    ({ u64 place = (address); if (place % (size)) fault("a misaligned address"); place; })
