// Classes that are barred from some paths, spread over several, or sent on two.
#pragma once

#include "depart.h"
#include "steer.h"
#include "twin.h"

static __always_inline bool fits(const struct setup *setup, __u32 path, __u32 length) {
    return length <= setup->paths[path % MAX_PATHS].mtu;
}

// Without the key, the paths of earlier packets say nothing of the next one's.
static __always_inline __u32 spread(const struct setup *setup, const struct carriage *carriage, __u64 now) {
    struct sip state = sip_start(setup->spread_key);
    sip_absorb(&state, now);
    __u64 place = sip_finish(&state, 0, sizeof now) % carriage->count;
    OPAQUE(place);
    return carriage->paths[place % MAX_SPREAD];
}

// Has the last word on a packet's path, whatever a route update, a flowlet or its size has chosen.
static __always_inline int carry(struct __sk_buff *skb, const struct setup *setup,
                                 struct departure *departure) {
    __u64 class_id = departure->class_id;
    OPAQUE(class_id);
    const struct carriage *carriage = &setup->carriages[class_id % MAX_CLASSES];
    if (!(carriage->barred | carriage->count))
        return PROCEED;
    if (carriage->barred >> departure->path % MAX_PATHS & 1)
        departure->path = carriage->fallback;
    if (departure->path >= MAX_PATHS)
        return DROP_CONSTRAINED;
    if (carriage->count && !carriage->duplicate && departure->path != chosen_path(skb))
        departure->path = spread(setup, carriage, departure->now);
    if (!fits(setup, departure->path, departure->length))
        return DROP_TOO_BIG;
    if (!carriage->duplicate)
        return PROCEED;
    __u32 other = carriage->paths[0] == departure->path ? carriage->paths[1] : carriage->paths[0];
    if (!fits(setup, other, departure->length))
        return PROCEED;
    departure->then = departure->path + 1;
    departure->path = other;
    departure->length += TWIN_LEN;
    return make_twin(skb);
}
