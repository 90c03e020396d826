#include "hil_board.h"

#include <string.h>

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "numbers are copied to the wire as they lie in memory, which needs a little-endian processor"
#endif

enum { VERSION = 1, FLAG_DERIVATIVE = 1, MAX_LAG = 255 };
enum { HELLO = 0x01, DESCRIBE, ARM, DISARM, COMMAND, KEEPALIVE = 0x07, SET_REFERENCE, CHUNK, COMMIT };
enum { INFO = 0x81, SIGNAL, ACK, SAMPLE };
enum { MODE_HOST, MODE_ON_BOARD, MODE_UNATTENDED };
typedef enum {
    DONE,
    BUSY,
    STALE,
    NOT_GREETED,
    UNSUPPORTED,
    BAD_VALUE,
    WRONG_LAW,
    BAD_CHECKSUM
} request_result;

enum {
    MAX_BYTES_PER_POLL = 96, /* so that a flood from the host cannot hold up a tick */
    MAX_CHUNK_FLOATS = 12,
    MAX_WILD_TICKS = 2, /* in a row, that are ridden through */
    MIN_STALL_TICKS = 5,
    MAX_STALL_TICKS = 250
};
#define STALL_S 0.25f /* how long hil_poll may stay away, however patient the host's watchdog is */
#define WILD_STEP 0.1f /* of the width of a channel's limits */
#define TURN_RAD 6.28318531f

static uint16_t get_u16(const uint8_t *bytes) { return (uint16_t)((unsigned)bytes[1] << 8 | bytes[0]); }

static uint32_t get_u32(const uint8_t *bytes) {
    uint32_t value;
    memcpy(&value, bytes, sizeof value);
    return value;
}

static float get_f32(const uint8_t *bytes) {
    float value;
    memcpy(&value, bytes, sizeof value);
    return value;
}

/* By its exponent, because -ffast-math would remove isfinite. */
static bool is_finite(float value) {
    const uint32_t exponent = UINT32_C(0x7F800000);
    return (get_u32((const uint8_t *)&value) & exponent) != exponent;
}

static bool is_ahead(uint32_t counter, uint32_t of) { return counter != of && counter - of <= INT32_MAX; }

static bool is_driving(const hil_board *board) {
    return board->state == HIL_ARMED || board->state == HIL_ON_BOARD;
}

static uint8_t extra_count(const hil_rig *rig) { return rig->law ? rig->law->extra_count : 0; }

/* ---- The actuators ---- */

static void put_out(hil_board *board, const float *u) {
    memcpy(board->applied, u, board->rig->input_count * sizeof *u);
    board->rig->write_actuators(u);
}

static void go_safe(hil_board *board, hil_state state, uint8_t culprit) {
    board->state = (uint8_t)state;
    board->culprit = culprit;
    put_out(board, board->safe);
    board->stall_ticks = 0; /* only now may hil_timer stop guarding the actuators */
}

/* Clips `pending`, whether it came from the host or from the law. */
static void vet_pending(hil_board *board) {
    for (uint8_t i = 0; i < board->rig->input_count; i++) {
        const hil_input *input = &board->rig->inputs[i];
        const float u = board->pending[i];
        if (!is_finite(u)) {
            go_safe(board, HIL_TRIP_INPUT, 0);
            return;
        }
        board->pending[i] = u < input->low ? input->low : u > input->high ? input->high : u;
    }
}

/* ---- Sending ---- */

static size_t unsent_bytes(const hil_board *board) { return board->outbox_end - board->outbox_start; }

static void flush(hil_board *board) {
    if (unsent_bytes(board))
        board->outbox_start += board->port->send(board->outbox + board->outbox_start, unsent_bytes(board));
}

/* Drops the message if there is no room: the host repeats its requests. */
static void queue(hil_board *board, const uint8_t *head, size_t head_bytes, const void *tail,
                  size_t tail_bytes) {
    size_t end = unsent_bytes(board);
    const bool is_reply = head[0] != SAMPLE;
    if (end + is_reply + HIL_FRAME_BYTES(head_bytes + tail_bytes) > board->outbox_capacity) return;
    memmove(board->outbox, board->outbox + board->outbox_start, end);
    if (is_reply) board->outbox[end++] = 0; /* so that noise before it cannot spoil it */
    board->outbox_start = 0;
    board->outbox_end = end + hil_frame(board->outbox + end, head, head_bytes, tail, tail_bytes);
}

static void acknowledge(hil_board *board, uint8_t token, request_result result) {
    const uint8_t head[] = {ACK, token, (uint8_t)result};
    const uint32_t next_seq = board->seq + 1;
    queue(board, head, sizeof head, &next_seq, sizeof next_seq);
}

static void send_sample(hil_board *board, uint32_t time_us) {
    if (unsent_bytes(board) > HIL_ACK_BYTES) return; /* the line is too slow for every sample */
    const uint32_t lag = board->seq - board->answered;
    uint8_t head[12] = {SAMPLE, board->state, board->culprit, (uint8_t)(lag < MAX_LAG ? lag : MAX_LAG)};
    memcpy(head + 4, &board->seq, 4);
    memcpy(head + 8, &time_us, 4);
    const float *end = board->applied + board->rig->input_count;
    if (board->state == HIL_ON_BOARD) end += extra_count(board->rig);
    queue(board, head, sizeof head, board->x, (size_t)(end - board->x) * sizeof *end);
}

/* ---- The host's messages ---- */

static void greet(hil_board *board, uint8_t token) {
    const hil_rig *rig = board->rig;
    if (board->state == HIL_BOOTED) board->state = HIL_DISARMED;
    const uint8_t flags = rig->read_derivatives ? FLAG_DERIVATIVE : 0;
    uint8_t head[12] = {
        INFO, token, VERSION, flags, board->state, rig->channel_count, rig->input_count, extra_count(rig),
    };
    memcpy(head + 8, &rig->rate_hz, 4);
    const uint32_t hash = rig->law ? rig->law->hash : 0;
    queue(board, head, sizeof head, &hash, sizeof hash);
}

static void send_signal(hil_board *board, uint8_t token, uint8_t index, const char *name, float low,
                        float high, float safe) {
    uint8_t head[15] = {SIGNAL, token, index};
    const float numbers[] = {low, high, safe};
    memcpy(head + 3, numbers, sizeof numbers);
    const size_t name_bytes = strlen(name);
    queue(board, head, sizeof head, name, name_bytes < HIL_MAX_NAME_BYTES ? name_bytes : HIL_MAX_NAME_BYTES);
}

static void describe(hil_board *board, uint8_t token, uint8_t index) {
    const hil_rig *rig = board->rig;
    if (index < rig->channel_count) {
        const hil_channel *channel = &rig->channels[index];
        send_signal(board, token, index, channel->name, channel->low, channel->high, 0);
    } else if (index - rig->channel_count < rig->input_count) {
        const hil_input *input = &rig->inputs[index - rig->channel_count];
        send_signal(board, token, index, input->name, input->low, input->high, input->safe);
    } else {
        acknowledge(board, token, BAD_VALUE);
    }
}

static uint8_t stall_ticks(float rate_hz, uint32_t watchdog_ticks) {
    const float wanted = STALL_S * rate_hz;
    uint8_t ticks = wanted < MAX_STALL_TICKS ? (uint8_t)wanted : MAX_STALL_TICKS;
    if (ticks < MIN_STALL_TICKS) ticks = MIN_STALL_TICKS;
    return watchdog_ticks < ticks ? (uint8_t)watchdog_ticks : ticks;
}

static request_result arm(hil_board *board, uint8_t mode, uint32_t session, uint32_t watchdog_ticks) {
    if (board->state == HIL_BOOTED) return NOT_GREETED;
    if (!session || !watchdog_ticks || mode > MODE_UNATTENDED) return BAD_VALUE;
    if (mode != MODE_HOST && !board->has_gains) return UNSUPPORTED;
    if (is_driving(board)) return session == board->session ? DONE : BUSY;
    if (session == board->session) return STALE;

    board->session = session;
    board->watchdog_ticks = watchdog_ticks;
    board->answered = board->seq;
    board->unattended = mode == MODE_UNATTENDED;
    memcpy(board->pending, board->safe, board->rig->input_count * sizeof *board->pending);
    if (mode != MODE_HOST) board->rig->law->reset();
    board->state = mode == MODE_HOST ? HIL_ARMED : HIL_ON_BOARD;
    board->culprit = 0;
    board->stalled = false;
    board->stall_ticks = stall_ticks(board->rig->rate_hz, watchdog_ticks);
    return DONE;
}

/* COMMAND, or KEEPALIVE if `values` is NULL. */
static void take_answer(hil_board *board, uint32_t session, uint32_t seq, const uint8_t *values) {
    if (is_ahead(seq, board->seq)) return;
    if (is_driving(board) && (session != board->session || !is_ahead(seq, board->answered))) return;
    if (board->state == HIL_ARMED && !values) return;
    board->answered = seq;
    if (board->state != HIL_ARMED) return;
    memcpy(board->pending, values, board->rig->input_count * sizeof *board->pending);
    vet_pending(board);
}

static request_result set_reference(const hil_onboard_law *law, uint8_t index, float value) {
    if (!law) return UNSUPPORTED;
    if (index >= law->reference_count || !is_finite(value)) return BAD_VALUE;
    law->set_reference(index, value);
    return DONE;
}

static request_result stage_gains(const hil_onboard_law *law, uint16_t offset, const uint8_t *values,
                                  size_t count) {
    if (!law) return UNSUPPORTED;
    if (offset > law->gain_count || count > (size_t)(law->gain_count - offset)) return BAD_VALUE;
    memcpy(law->staged_gains + offset, values, count * sizeof *law->staged_gains);
    return DONE;
}

static request_result commit_gains(hil_board *board, uint16_t count, uint32_t hash, uint32_t crc) {
    const hil_onboard_law *law = board->rig->law;
    if (!law) return UNSUPPORTED;
    if (hash != law->hash) return WRONG_LAW;
    if (count != law->gain_count || crc != hil_crc32(law->staged_gains, count * sizeof *law->staged_gains))
        return BAD_CHECKSUM;
    for (uint16_t i = 0; i < count; i++)
        if (!is_finite(law->staged_gains[i])) return BAD_VALUE;
    law->adopt_gains(board->state == HIL_ON_BOARD);
    board->has_gains = true;
    return DONE;
}

static void obey(hil_board *board, const uint8_t *message, size_t size) {
    if (size < 2) return;
    const hil_rig *rig = board->rig;
    const uint8_t type = message[0], token = message[1], *fields = message + 2;
    if (type == COMMAND && size == 9 + 4u * rig->input_count) {
        take_answer(board, get_u32(message + 1), get_u32(message + 5), message + 9);
    } else if (type == KEEPALIVE && size == 9) {
        take_answer(board, get_u32(message + 1), get_u32(message + 5), NULL);
    } else if (type == HELLO && size >= 3) { /* a later version's may be longer, and must learn ours */
        greet(board, token);
    } else if (type == DESCRIBE && size == 3) {
        describe(board, token, fields[0]);
    } else if (type == ARM && size == 11) {
        acknowledge(board, token, arm(board, fields[0], get_u32(fields + 1), get_u32(fields + 5)));
    } else if (type == DISARM && size == 2) {
        if (is_driving(board)) go_safe(board, HIL_DISARMED, 0);
        acknowledge(board, token, DONE);
    } else if (type == SET_REFERENCE && size == 7) {
        acknowledge(board, token, set_reference(rig->law, fields[0], get_f32(fields + 1)));
    } else if (type == CHUNK && size % 4 == 0 && size >= 8 && size <= 4 + 4 * MAX_CHUNK_FLOATS) {
        acknowledge(board, token, stage_gains(rig->law, get_u16(fields), fields + 2, size / 4 - 1));
    } else if (type == COMMIT && size == 12) {
        const uint32_t hash = get_u32(fields + 2), crc = get_u32(fields + 6);
        acknowledge(board, token, commit_gains(board, get_u16(fields), hash, crc));
    }
}

/* ---- The tick ---- */

static void measure(hil_board *board) {
    const hil_rig *rig = board->rig;
    bool rode_through = false;
    rig->read_sensors(board->x);
    for (uint8_t i = 0; i < rig->channel_count; i++) {
        const hil_channel *channel = &rig->channels[i];
        const float before = board->x_before[i];
        float x = board->x[i];
        if (is_finite(channel->wraps_near_rad)) {
            const float near_rad = is_driving(board) ? before : channel->wraps_near_rad;
            board->x[i] = x -= TURN_RAD * floorf((x - near_rad) * (1 / TURN_RAD) + 0.5f);
        }
        const bool finite = is_finite(x);
        if (is_driving(board) && (!finite || x < channel->low || x > channel->high)) {
            /* A rig that really leaves its limits does so by a small step, and trips at once. */
            const bool wild = !finite || fabsf(x - before) > WILD_STEP * (channel->high - channel->low);
            if (wild && board->wild_ticks < MAX_WILD_TICKS) {
                rode_through = true;
                if (board->state == HIL_ON_BOARD) board->x[i] = before; /* a host sees to that itself */
                continue;
            }
            go_safe(board, finite ? HIL_TRIP_LIMIT : HIL_TRIP_MEASUREMENT, i);
        }
        if (finite) board->x_before[i] = x;
    }
    board->wild_ticks = rode_through ? (uint8_t)(board->wild_ticks + 1) : 0;
}

/* Its output waits for the next tick, as the host's would, so one certificate covers both modes. */
static void run_law(hil_board *board, uint8_t ticks) {
    const hil_rig *rig = board->rig;
    const float dt_s = ticks == 1 ? board->period_s : (float)ticks * board->period_s;
    const int cause = rig->law->step(board->x, dt_s, board->pending, board->applied + rig->input_count);
    if (cause > 0) /* a state that is no channel: the culprit counts on past the channels */
        go_safe(board, HIL_TRIP_LIMIT, (uint8_t)(rig->channel_count + cause - 1));
    else if (cause < 0) /* the culprit is 0 for a value that is not finite, or else the monitor's fault */
        go_safe(board, HIL_TRIP_INPUT, (uint8_t)(-1 - cause));
    else
        vet_pending(board);
}

static void trip_if_stalled(hil_board *board) {
    if (board->stalled && is_driving(board)) go_safe(board, HIL_TRIP_WATCHDOG, 0);
}

static void tick(hil_board *board, uint8_t ticks) {
    const hil_rig *rig = board->rig;
    board->seq += ticks;
    const bool host_is_late = !board->unattended && board->seq - board->answered > board->watchdog_ticks;
    if (is_driving(board) && host_is_late) go_safe(board, HIL_TRIP_WATCHDOG, 0);

    const uint32_t time_us = board->port->clock_us();
    measure(board);
    trip_if_stalled(board);
    put_out(board, is_driving(board) ? board->pending : board->safe);
    trip_if_stalled(board); /* a write that hung and then went on has undone hil_timer's */
    if (board->state == HIL_ON_BOARD) run_law(board, ticks);
    if (rig->read_derivatives) rig->read_derivatives(board->x + rig->channel_count);

    /* The law comes before the log: after a tick that ran into this one, a sample is left out. */
    const bool sends = !(board->overran && board->state == HIL_ON_BOARD);
    if (sends) send_sample(board, time_us);
    flush(board);
    board->overran = sends && board->ticks_timed != board->ticks_run;
}

void hil_start(hil_board *board, const hil_rig *rig, const hil_port *port) {
    const size_t channels = rig->channel_count, inputs = rig->input_count, extras = extra_count(rig);
    memset(board, 0, sizeof *board);
    board->rig = rig;
    board->port = port;
    board->period_s = 1 / rig->rate_hz;

    /* A sample's values lie in order at the start of the memory. */
    board->x = rig->memory;
    board->applied = board->x + (rig->read_derivatives ? 2 * channels : channels);
    board->pending = board->applied + inputs + extras;
    board->safe = board->pending + inputs;
    board->x_before = board->safe + inputs;
    board->deframer.payload = (uint8_t *)(board->x_before + channels);
    board->deframer.capacity = HIL_INBOX_BYTES(inputs);
    board->outbox = board->deframer.payload + board->deframer.capacity;
    board->outbox_capacity = HIL_OUTBOX_BYTES(channels, inputs, extras);

    for (size_t i = 0; i < inputs; i++) board->safe[i] = rig->inputs[i].safe;
    memset(board->x_before, 0, channels * sizeof *board->x_before);
    go_safe(board, HIL_BOOTED, 0);
    board->outbox[board->outbox_end++] = 0; /* ends whatever a boot loader printed */
}

void hil_timer(hil_board *board) {
    const uint8_t overdue = (uint8_t)(board->ticks_timed - board->ticks_run);
    if (overdue < UINT8_MAX) board->ticks_timed = (uint8_t)(board->ticks_timed + 1);
    if (board->stall_ticks && overdue >= board->stall_ticks) {
        board->stalled = true;
        board->rig->write_actuators(board->safe);
    }
}

void hil_poll(hil_board *board) {
    int byte;
    for (uint8_t count = 0; count < MAX_BYTES_PER_POLL && (byte = board->port->receive()) >= 0; count++) {
        const size_t size = hil_deframe(&board->deframer, (uint8_t)byte);
        if (size) obey(board, board->deframer.payload, size);
    }
    flush(board);
    const uint8_t timed = board->ticks_timed, ticks = (uint8_t)(timed - board->ticks_run);
    if (ticks) {
        board->ticks_run = timed;
        tick(board, ticks);
    }
}

bool hil_driving(const hil_board *board) { return is_driving(board); }

bool hil_idle(const hil_board *board) {
    return board->ticks_timed == board->ticks_run && !unsent_bytes(board);
}
