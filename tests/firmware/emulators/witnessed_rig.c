/* rig.c for an STM32F4 under qemu, which has no pins to watch. The plant is simulated, and every write to its
 * actuator goes out on USART1 as three floats: the time, the input and the angle.
 *
 * Define MISHAP as a statement, and it is run once the plant has been driven for a while.
 */
#include "hil_rig.h"
#include "hil_simulation.h"

#define USART1_DR (*(volatile uint32_t *)0x40011004)

static float time_s, angle;
static int driven_ticks;

void set_up_rig(void) {}

void read_sensors(float *x) {
#ifdef MISHAP
    if (driven_ticks > 5) MISHAP;
#endif
    hil_simulation_read(x);
    time_s += 1 / hil_this_rig.rate_hz;
    angle = x[0];
}

void write_actuators(const float *u) {
    hil_simulation_write(u);
    driven_ticks += u[0] != 0;
    const float row[] = {time_s, u[0], angle};
    for (size_t at = 0; at < sizeof row; at++) USART1_DR = ((const uint8_t *)row)[at];
}

void read_derivatives(float *x_dot) { hil_simulation_read_derivatives(x_dot); }
