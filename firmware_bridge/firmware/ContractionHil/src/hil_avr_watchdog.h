/* An AVR's own watchdog timer, used by ContractionHil.h.
 *
 * It is the last resort, for when not even hil_timer can put the safe input out: interrupts are off, Timer1
 * was taken over, or write_actuators itself hangs. It resets the chip, which lets go of every pin.
 * It runs only while the board drives, so a board at rest may wait as long as it likes.
 */
#ifndef HIL_AVR_WATCHDOG_H
#define HIL_AVR_WATCHDOG_H

#include <Arduino.h>
#include <avr/wdt.h>

namespace hil_avr_watchdog {

static uint8_t timeout;
static bool running;

/* The shortest timeout that spans two ticks, from 0.25 s to 8 s. */
inline void begin(float rate_hz) {
    timeout = WDTO_250MS;
    for (float timeout_s = 0.25f; timeout < WDTO_8S && timeout_s * rate_hz < 2.5f; timeout_s *= 2) timeout++;
}

inline void run_while(bool driving) {
    if (driving == running) return;
    running = driving;
    if (driving)
        wdt_enable(timeout);
    else
        wdt_disable();
}

/* The timer survives its own reset, at its shortest. Stop it before anything slow can start. */
__attribute__((naked, used, section(".init3"))) static void stop_at_reset() {
    MCUSR &= ~_BV(WDRF);
    wdt_disable();
}

} // namespace hil_avr_watchdog

#endif
