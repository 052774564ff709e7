/* ---- The mean current since the load last changed, as in _gauge/_mean.py ---- */

static const Spell no_spell;

static void lengthen(Spell *spell, float seconds, float charge)
{
    add(&spell->seconds, seconds);
    add(&spell->charge, charge);
}

static float mean_of(const Spell *spell) { return spell->charge.high / spell->seconds.high; }

static void change(Gauge *g, const Spell *spell)
{
    Spell *now = &g->spells[NOW], *before = &g->spells[BEFORE], between = *now;
    lengthen(&between, -spell->seconds.high, -spell->charge.high);
    set(&between.seconds, most(between.seconds.high, 1e-3f));
    const float seconds = between.seconds.high, earlier = before->seconds.high;
    const float old = mean_of(&between), fresh = mean_of(spell), older = mean_of(before);
    const float swing = fabsf(old - older) * seconds * earlier / (seconds + earlier);
    if (fabsf(fresh - older) < fabsf(fresh - old) && seconds < c.longest_lull
        && swing < c.largest_swing * 3600 * c.capacity) {
        lengthen(now, earlier, before->charge.high);
        now->swing = most(most(now->swing, before->swing), swing);
        *before = no_spell;
    } else {
        *before = between;
        *now = *spell;
        now->swing = between.swing * (fresh * old > 0 ? least(fresh / old, 1) : 0);
    }
    g->spells[BELOW] = g->spells[ABOVE] = no_spell;
}

static int follow_mean(Gauge *g, float step, float current)
{
    Spell *now = &g->spells[NOW];
    const float mean = now->seconds.high > 0 ? g->load : current, rest = c.rest_rate * c.capacity;
    const float limit = c.change_swings * now->swing + c.change_time * (fabsf(mean) + rest);
    int has_changed = 0;
    lengthen(now, step, current * step);
    for (int side = BELOW; side <= ABOVE; side++) {
        Spell *spell = &g->spells[side];
        const float apart = (float)(2 * side - 1) * (current - mean);
        lengthen(spell, step, current * step);
        spell->excess += (apart - c.slack * (fabsf(mean) + rest)) * step;
        spell->swing = most(spell->swing, spell->excess);
        if (spell->excess > least(limit, c.largest_swing * 3600 * c.capacity)) {
            change(g, spell);
            has_changed = 1;
        } else if (spell->excess <= 0) {
            now->swing = most(now->swing, spell->swing);
            *spell = no_spell;
        }
    }
    g->load = now->seconds.high > 0 ? mean_of(now) : current;
    g->way = fabsf(g->load) > rest + now->swing / most(now->seconds.high, 1) ? sign(g->load) : 0;
    return has_changed;
}

static float mean_std(const Gauge *g, float ahead)
{
    const Spell *now = &g->spells[NOW];
    const float brief = c.change_time * fabsf(g->load);
    float swing = now->swing, variance = square(c.mean_std);
    for (const Spell *spell = &g->spells[BELOW]; spell < now; spell++) {
        const float odds = least((spell->excess - now->swing) / (now->swing + brief), 1);
        swing = most(swing, spell->swing);
        variance += odds > 0 ? square(odds * (mean_of(spell) / g->load - 1)) : 0;
    }
    const float span = (swing + brief) / fabsf(g->load);
    const float share = span / (now->seconds.high + c.change_time) + span / (ahead + span);
    return sqrtf(variance + (isinf(ahead) ? 0 : (c.swing_variance + share) * share));
}
