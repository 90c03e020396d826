/* The plant's side of the contraction-hil protocol, version 1, in C99 with no heap.
 *
 * Describe the rig and the serial port, then call hil_start once, hil_timer from an interrupt at the rig's
 * rate, and hil_poll as often as you can. All the work, and every call of your functions, happens in
 * hil_poll, with one exception: if hil_poll stops being called, hil_timer puts the safe input out.
 * Feed the processor's own watchdog timer where you call hil_timer, for the day when that stops too.
 */
#ifndef HIL_BOARD_H
#define HIL_BOARD_H

#include <math.h>

#include "hil_frame.h"

#ifdef __cplusplus
extern "C" {
#endif

#define HIL_MAX_NAME_BYTES 48
#define HIL_MAX_CHANNELS 48
#define HIL_MAX_INPUTS 16
#define HIL_NO_WRAP NAN

/* A measured state or output. Outside low..high it trips the board; write INFINITY for no limit. */
typedef struct {
    const char *name;
    float low, high;
    /* HIL_NO_WRAP, unless the sensor jumps by a turn. Such an angle is taken to be within half a turn of
     * this value while the board is not armed, and is followed across turns while it is. */
    float wraps_near_rad;
} hil_channel;

/* An input is clipped to low..high, and is `safe` whenever the board is not armed. */
typedef struct {
    const char *name;
    float low, high, safe;
} hil_input;

/* A control law for on-board mode. `hil firmware` writes one. */
typedef struct {
    uint32_t hash;
    float *staged_gains; /* where uploads land */
    uint16_t gain_count;
    uint8_t reference_count, extra_count;
    void (*reset)(void);
    /* Gives u, and the extras for the log. Returns as hil_law_step does. */
    int (*step)(const float *x, float dt_s, float *u, float *extras);
    void (*adopt_gains)(bool running);
    void (*set_reference)(uint8_t index, float value);
} hil_onboard_law;

typedef struct {
    float rate_hz;
    const hil_channel *channels;
    uint8_t channel_count;
    const hil_input *inputs;
    uint8_t input_count;
    void (*read_sensors)(float *x);
    void (*write_actuators)(const float *u);
    void (*read_derivatives)(float *x_dot); /* NULL, as on most rigs; called after write_actuators */
    const hil_onboard_law *law;             /* NULL for none */
    float *memory;                          /* HIL_MEMORY_FLOATS of them */
} hil_rig;

/* None of these may wait. */
typedef struct {
    int (*receive)(void);                              /* the next byte, or -1 */
    size_t (*send)(const uint8_t *bytes, size_t size); /* returns how many it took */
    uint32_t (*clock_us)(void);
} hil_port;

typedef enum {
    HIL_BOOTED,
    HIL_DISARMED,
    HIL_ARMED,
    HIL_ON_BOARD,
    HIL_TRIP_WATCHDOG,
    HIL_TRIP_LIMIT,
    HIL_TRIP_MEASUREMENT,
    HIL_TRIP_INPUT
} hil_state;

/* `state` may be read, to light a lamp for example. The rest is private. */
typedef struct {
    uint8_t state, culprit;
    const hil_rig *rig;
    const hil_port *port;
    float period_s;

    uint32_t session, watchdog_ticks, seq, answered;
    uint8_t wild_ticks;
    bool unattended, has_gains, overran;
    float *x, *applied, *pending, *x_before, *safe;

    /* Single bytes with one writer each, so that the interrupt needs no lock. */
    volatile uint8_t ticks_timed, ticks_run, stall_ticks;
    volatile bool stalled;

    hil_deframer deframer;
    uint8_t *outbox;
    size_t outbox_capacity, outbox_start, outbox_end;
} hil_board;

#define HIL_SAMPLE_FLOATS(channels, inputs, extras) (2 * (channels) + (inputs) + (extras))
#define HIL_INBOX_BYTES(inputs) (((inputs) > 10 ? 9 + 4 * (inputs) : 4 + 4 * 12) + HIL_CRC_BYTES)
#define HIL_ACK_BYTES (1 + HIL_FRAME_BYTES(7))
/* The rest of an acknowledgement, a sample, and the longest reply. */
#define HIL_OUTBOX_BYTES(channels, inputs, extras)                                           \
    (HIL_ACK_BYTES + HIL_FRAME_BYTES(12 + 4 * HIL_SAMPLE_FLOATS(channels, inputs, extras)) + \
     (1 + HIL_FRAME_BYTES(15 + HIL_MAX_NAME_BYTES)))
/* `extras` is the law's extra_count, or 0. */
#define HIL_MEMORY_FLOATS(channels, inputs, extras)                            \
    (HIL_SAMPLE_FLOATS(channels, inputs, extras) + 2 * (inputs) + (channels) + \
     (HIL_INBOX_BYTES(inputs) + HIL_OUTBOX_BYTES(channels, inputs, extras) + 3) / 4)

/* Puts the safe input out. `rig` and `port` must outlive the board. */
void hil_start(hil_board *board, const hil_rig *rig, const hil_port *port);

/* Marks a tick as due. May interrupt hil_poll. */
void hil_timer(hil_board *board);

/* Obeys the host, runs a tick if one is due, and sends what it can. After an overrun it skips the missed
 * ticks, which the host sees as a gap. */
void hil_poll(hil_board *board);

/* Whether the board is armed, by the host or with its own law. */
bool hil_driving(const hil_board *board);

/* Whether no tick is due and all is sent, so that the processor may sleep until an interrupt. */
bool hil_idle(const hil_board *board);

#ifdef __cplusplus
}
#endif

#endif
