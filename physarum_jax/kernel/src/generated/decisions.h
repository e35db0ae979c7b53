// Printed by scripts/print-decisions from decisions/. Do not edit.
#pragma once

#include "lanes/common.h"

namespace physarum::decide {

template <class L>
struct StepControl {
  Real<L> h;
  Real<L> last;
  Real<L> tried;
  Real<L> distance;
};

template <class L>
struct Bounds {
  Real<L> objective;
  Real<L> lower_bound;
  Real<L> gap;
  Real<L> error;
  Truth<L> unreachable;
};

template <class L>
struct ErrorSlopes {
  Real<L>* on_log_x;
  Real<L>* on_slope;
  Real<L>* on_log_c;
};

template <class L>
struct Scale {
  Real<L> unit;
  Real<L> log_unit;
};

template <class L>
struct Start {
  Real<L> h;
  Real<L> status;
};

template <class L>
struct StepError {
  Real<L> squared;
  Truth<L> calm;
};

template <class L>
struct Bracket {
  Real<L> early;
  Real<L> late;
  Real<L> above;
  Real<L> below;
  Real<L> side;
};

template <class L>
struct Rank {
  Real<L> scale;
  Truth<L> consistent;
};

// From decisions/start.py
template <class L>
PHYSARUM_INLINE Real<L> admission(int m, const Real<L>* c, const Real<L>* x0, Truth<L> finite, Truth<L> feasible) {
  PHYSARUM_LANES(L);
  Real<L> out;
  Mask v0 = truth<L>(true);
  PHYSARUM_EACH(e, m) {
    const Mask v1 = c[e] > L::all(T(0.0));
    const Mask v2 = L::finite(c[e]);
    const Mask v3 = v1 & v2;
    const Mask v4 = x0[e] > L::all(T(0.0));
    const Mask v5 = v3 & v4;
    const Mask v6 = L::finite(x0[e]);
    const Mask v7 = v5 & v6;
    v0 = v0 & v7;
  }
  v0 = L::every(v0);
  const Mask v8 = finite & v0;
  const V v9 = feasible ? L::all(T(-1.0)) : L::all(T(3.0));
  const V v10 = v8 ? v9 : L::all(T(4.0));
  out = v10;
  return out;
}

// From decisions/rank.py
template <class L>
PHYSARUM_INLINE Real<L> as_pivot(Real<L> error) {
  PHYSARUM_LANES(L);
  Real<L> out;
  const V v0 = L::all(T(sizeof(T) == 8 ? 2.220446049250313e-15 : 1.1920929e-06)) / error;
  out = v0;
  return out;
}

// From decisions/ending.py
template <class L>
PHYSARUM_INLINE Real<L> at_goal(Real<L> status, Truth<L> arrived, Truth<L> unreachable) {
  PHYSARUM_LANES(L);
  Real<L> out;
  const Mask v0 = status == L::all(T(-1.0));
  const V v1 = unreachable ? L::all(T(3.0)) : L::all(T(-1.0));
  const V v2 = arrived ? L::all(T(0.0)) : v1;
  const V v3 = v0 ? v2 : status;
  out = v3;
  return out;
}

// From decisions/ending.py
template <class L>
PHYSARUM_INLINE Real<L> at_limit(Real<L> status, StepControl<L> control, Real<L> t, Real<L> end, Real<L> doubt, Real<L> max_steps) {
  PHYSARUM_LANES(L);
  Real<L> out;
  const Mask v0 = status == L::all(T(-1.0));
  const Mask v1 = control.last == L::all(T(3.0));
  const Mask v2 = t >= end;
  const Mask v3 = doubt < L::all(T(2.0));
  const Mask v4 = v2 & v3;
  const V v5 = L::all(T(sizeof(T) == 8 ? 8.881784197001252e-16 : 4.7683716e-07)) * t;
  const V v6 = v5 + L::all(T(1e-30));
  const Mask v7 = control.h <= v6;
  const Mask v8 = control.tried < max_steps;
  const V v9 = v8 ? L::all(T(-1.0)) : L::all(T(1.0));
  const V v10 = v7 ? L::all(T(6.0)) : v9;
  const V v11 = v4 ? L::all(T(2.0)) : v10;
  const V v12 = v1 ? L::all(T(8.0)) : v11;
  const V v13 = v0 ? v12 : status;
  out = v13;
  return out;
}

// From decisions/certificate.py
template <class L>
PHYSARUM_INLINE Bounds<L> bounds_at(int m, const Real<L>* c, const Real<L>* grown, const Real<L>* floor, Truth<L> idle, const Real<L>* slope, Real<L> energy, bool directed) {
  PHYSARUM_LANES(L);
  Bounds<L> out;
  if (directed) {
    V v0 = L::all(T(0.0));
    const V v1 = idle ? L::all(T(0.0)) : L::all(T(1.0));
    V v7 = L::all(-L::infinity());
    V v8 = L::all(T(0.0));
    V v12 = L::all(-L::infinity());
    V v14 = L::all(-L::infinity());
    V v15 = L::all(-L::infinity());
    V v16 = L::all(T(0.0));
    PHYSARUM_EACH(e, m) {
      const V v2 = floor[e] * v1;
      const V v3 = grown[e] + v2;
      const V v4 = v3 * slope[e];
      const V v5 = L::abs(v4);
      const V v6 = c[e] * v5;
      v0 = v0 + v6;
      v7 = greater<L>(v7, slope[e]);
      const V v9 = v3 - v4;
      const V v10 = L::abs(v9);
      const V v11 = c[e] * v10;
      v8 = v8 + v11;
      const V v13 = -v4;
      v12 = greater<L>(v12, v13);
      v14 = greater<L>(v14, v5);
      v15 = greater<L>(v15, c[e]);
      v16 = v16 + v5;
    }
    v0 = L::total(v0);
    v7 = L::greatest(v7);
    v8 = L::total(v8);
    v12 = L::greatest(v12);
    v14 = L::greatest(v14);
    v15 = L::greatest(v15);
    v16 = L::total(v16);
    const Mask v17 = v7 <= L::all(T(0.0));
    const Mask v18 = energy > L::all(T(0.0));
    const Mask v19 = v17 & v18;
    const Mask v20 = energy == L::all(T(0.0));
    const V v21 = v20 ? L::all(T(1.0)) : v7;
    const V v22 = energy / v21;
    const V v23 = v20 ? L::all(T(0.0)) : v22;
    const V v24 = v19 ? L::all(L::infinity()) : v23;
    const V v25 = v0 - v24;
    const Mask v26 = v25 == L::all(T(0.0));
    const V v27 = v26 ? L::all(T(1.0)) : v0;
    const V v28 = v25 / v27;
    const V v29 = v26 ? L::all(T(0.0)) : v28;
    const V v30 = L::abs(v29);
    const Mask v31 = v8 == L::all(T(0.0));
    const V v32 = v31 ? L::all(T(1.0)) : v0;
    const V v33 = v8 / v32;
    const V v34 = v31 ? L::all(T(0.0)) : v33;
    const V v35 = greater<L>(v30, v34);
    const V v36 = L::max(L::all(T(0.0)), v12);
    const Mask v37 = v36 == L::all(T(0.0));
    const V v38 = v37 ? L::all(T(1.0)) : v14;
    const V v39 = v36 / v38;
    const V v40 = v37 ? L::all(T(0.0)) : v39;
    const V v41 = greater<L>(v35, v40);
    const V v42 = L::all(T(sizeof(T) == 8 ? 100000.0 : 1000.0)) * v15;
    const V v43 = v42 * v16;
    const Mask v44 = v24 > v43;
    const Mask v45 = v18 & v44;
    out.objective = v0;
    out.lower_bound = v24;
    out.gap = v29;
    out.error = v41;
    out.unreachable = v45;
  }
  if (!directed) {
    V v0 = L::all(T(0.0));
    const V v1 = idle ? L::all(T(0.0)) : L::all(T(1.0));
    V v7 = L::all(-L::infinity());
    V v9 = L::all(T(0.0));
    PHYSARUM_EACH(e, m) {
      const V v2 = floor[e] * v1;
      const V v3 = grown[e] + v2;
      const V v4 = v3 * slope[e];
      const V v5 = L::abs(v4);
      const V v6 = c[e] * v5;
      v0 = v0 + v6;
      const V v8 = L::abs(slope[e]);
      v7 = greater<L>(v7, v8);
      const V v10 = v3 - v5;
      const V v11 = L::abs(v10);
      const V v12 = c[e] * v11;
      v9 = v9 + v12;
    }
    v0 = L::total(v0);
    v7 = L::greatest(v7);
    v9 = L::total(v9);
    const Mask v13 = v7 <= L::all(T(0.0));
    const Mask v14 = energy > L::all(T(0.0));
    const Mask v15 = v13 & v14;
    const Mask v16 = energy == L::all(T(0.0));
    const V v17 = v16 ? L::all(T(1.0)) : v7;
    const V v18 = energy / v17;
    const V v19 = v16 ? L::all(T(0.0)) : v18;
    const V v20 = v15 ? L::all(L::infinity()) : v19;
    const V v21 = v0 - v20;
    const Mask v22 = v21 == L::all(T(0.0));
    const V v23 = v22 ? L::all(T(1.0)) : v0;
    const V v24 = v21 / v23;
    const V v25 = v22 ? L::all(T(0.0)) : v24;
    const V v26 = L::abs(v25);
    const Mask v27 = v9 == L::all(T(0.0));
    const V v28 = v27 ? L::all(T(1.0)) : v0;
    const V v29 = v9 / v28;
    const V v30 = v27 ? L::all(T(0.0)) : v29;
    const V v31 = greater<L>(v26, v30);
    out.objective = v0;
    out.lower_bound = v20;
    out.gap = v25;
    out.error = v31;
    out.unreachable = truth<L>(false);
  }
  return out;
}

// From decisions/floor.py
template <class L>
PHYSARUM_INLINE void capacity(int m, const Real<L>* grown, const Real<L>* floor, Truth<L> idle, Real<L>* out) {
  PHYSARUM_LANES(L);
  const V v0 = idle ? L::all(T(0.0)) : L::all(T(1.0));
  PHYSARUM_EACH(e, m) {
    const V v1 = floor[e] * v0;
    const V v2 = grown[e] + v1;
    out[e] = v2;
  }
}

// From decisions/ending.py
template <class L>
PHYSARUM_INLINE Real<L> cause_of_stall(int m, Real<L> status, StepControl<L> control, const Real<L>* rate) {
  PHYSARUM_LANES(L);
  Real<L> out;
  V v0 = L::all(-L::infinity());
  PHYSARUM_EACH(e, m) {
    const V v1 = -rate[e];
    v0 = greater<L>(v0, v1);
  }
  v0 = L::greatest(v0);
  const Mask v2 = status == L::all(T(6.0));
  const V v3 = L::all(T(0.0001)) / control.h;
  const V v4 = L::max(L::all(T(1000.0)), v3);
  const Mask v5 = v0 > v4;
  const Mask v6 = control.last == L::all(T(2.0));
  const V v7 = v6 ? L::all(T(7.0)) : L::all(T(6.0));
  const V v8 = v5 ? L::all(T(5.0)) : v7;
  const V v9 = v2 ? v8 : status;
  out = v9;
  return out;
}

// From decisions/step_size.py
template <class L>
PHYSARUM_INLINE Real<L> doubt_after(Real<L> doubt, Truth<L> kept, Truth<L> hopeful) {
  PHYSARUM_LANES(L);
  Real<L> out;
  const V v0 = doubt + L::all(T(1.0));
  const V v1 = kept ? L::all(T(0.0)) : v0;
  const V v2 = hopeful ? L::all(T(2.0)) : v1;
  out = v2;
  return out;
}

// From decisions/lyapunov.py
template <class L>
PHYSARUM_INLINE Real<L> energy_of(int m, const Real<L>* c, const Real<L>* x, const Real<L>* slope) {
  PHYSARUM_LANES(L);
  Real<L> out;
  V v0 = L::all(T(0.0));
  PHYSARUM_EACH(e, m) {
    const V v1 = c[e] * x[e];
    const V v2 = slope[e] * slope[e];
    const V v3 = v1 * v2;
    v0 = v0 + v3;
  }
  v0 = L::total(v0);
  out = v0;
  return out;
}

// From decisions/certificate.py
template <class L>
PHYSARUM_INLINE void error_slopes(int m, const Real<L>* c, const Real<L>* x, const Real<L>* slope, bool directed, ErrorSlopes<L> out) {
  PHYSARUM_LANES(L);
  if (directed) {
    V v0 = L::all(T(0.0));
    V v5 = L::all(T(0.0));
    V v8 = L::all(-L::infinity());
    V v9 = L::all(T(0.0));
    V v13 = L::all(-L::infinity());
    V v15 = L::all(-L::infinity());
    PHYSARUM_EACH(e, m) {
      const V v1 = x[e] * slope[e];
      const V v2 = x[e] - v1;
      const V v3 = L::abs(v2);
      const V v4 = c[e] * v3;
      v0 = v0 + v4;
      const V v6 = L::abs(v1);
      const V v7 = c[e] * v6;
      v5 = v5 + v7;
      v8 = greater<L>(v8, slope[e]);
      const V v10 = c[e] * x[e];
      const V v11 = slope[e] * slope[e];
      const V v12 = v10 * v11;
      v9 = v9 + v12;
      const V v14 = -v1;
      v13 = greater<L>(v13, v14);
      v15 = greater<L>(v15, v6);
    }
    v0 = L::total(v0);
    v5 = L::total(v5);
    v8 = L::greatest(v8);
    v9 = L::total(v9);
    v13 = L::greatest(v13);
    v15 = L::greatest(v15);
    V v16 = L::all(T(0.0));
    V v21 = L::all(T(0.0));
    V v25 = L::all(T(0.0));
    PHYSARUM_EACH(e, m) {
      const V v17 = x[e] * slope[e];
      const V v18 = -v17;
      const Mask v19 = v18 == v13;
      const V v20 = v19 ? L::all(1) : V{};
      v16 = v16 + v20;
      const V v22 = L::abs(v17);
      const Mask v23 = v22 == v15;
      const V v24 = v23 ? L::all(1) : V{};
      v21 = v21 + v24;
      const Mask v26 = slope[e] == v8;
      const V v27 = v26 ? L::all(1) : V{};
      v25 = v25 + v27;
    }
    v16 = L::total(v16);
    v21 = L::total(v21);
    v25 = L::total(v25);
    const Mask v31 = v0 == L::all(T(0.0));
    const Mask v32 = v8 <= L::all(T(0.0));
    const Mask v33 = v9 > L::all(T(0.0));
    const Mask v34 = v32 & v33;
    const Mask v35 = v9 == L::all(T(0.0));
    const V v36 = v35 ? L::all(T(1.0)) : v8;
    const V v37 = v9 / v36;
    const V v38 = v35 ? L::all(T(0.0)) : v37;
    const V v39 = v34 ? L::all(L::infinity()) : v38;
    const V v40 = v5 - v39;
    const Mask v41 = v40 == L::all(T(0.0));
    const V v42 = v41 ? L::all(T(1.0)) : v5;
    const V v43 = v40 / v42;
    const V v44 = v41 ? L::all(T(0.0)) : v43;
    const V v45 = L::abs(v44);
    const V v46 = v31 ? L::all(T(1.0)) : v5;
    const V v47 = v0 / v46;
    const V v48 = v31 ? L::all(T(0.0)) : v47;
    const V v49 = greater<L>(v45, v48);
    const V v50 = L::max(L::all(T(0.0)), v13);
    const Mask v51 = v50 == L::all(T(0.0));
    const V v52 = v51 ? L::all(T(1.0)) : v15;
    const V v53 = v50 / v52;
    const V v54 = v51 ? L::all(T(0.0)) : v53;
    const V v55 = greater<L>(v49, v54);
    const Mask v56 = v49 == v55;
    const V v57 = v56 ? L::all(T(1.0)) : L::all(T(0.0));
    const Mask v58 = v54 == v55;
    const V v59 = v58 ? L::all(T(2.0)) : L::all(T(1.0));
    const V v60 = v57 / v59;
    const V v61 = L::all(T(1.0)) * v60;
    const Mask v62 = v48 == v49;
    const V v63 = v62 ? L::all(T(1.0)) : L::all(T(0.0));
    const Mask v64 = v45 == v49;
    const V v65 = v64 ? L::all(T(2.0)) : L::all(T(1.0));
    const V v66 = v63 / v65;
    const V v67 = v61 * v66;
    const V v68 = v31 ? L::all(T(0.0)) : v67;
    const V v69 = v68 / v46;
    const Mask v75 = v44 >= L::all(T(0.0));
    const V v76 = v64 ? L::all(T(1.0)) : L::all(T(0.0));
    const V v77 = v62 ? L::all(T(2.0)) : L::all(T(1.0));
    const V v78 = v76 / v77;
    const V v79 = v61 * v78;
    const V v80 = v75 ? v79 : L::all(T(0.0));
    const V v81 = v75 ? L::all(T(0.0)) : v79;
    const V v82 = -v81;
    const V v83 = v80 + v82;
    const V v84 = v41 ? L::all(T(0.0)) : v83;
    const V v85 = v84 / v42;
    const V v86 = -v85;
    const V v87 = v34 ? L::all(T(0.0)) : v86;
    const V v88 = v35 ? L::all(T(0.0)) : v87;
    const V v89 = v88 / v36;
    const V v94 = v58 ? L::all(T(1.0)) : L::all(T(0.0));
    const V v95 = v56 ? L::all(T(2.0)) : L::all(T(1.0));
    const V v96 = v94 / v95;
    const V v97 = L::all(T(1.0)) * v96;
    const V v98 = v51 ? L::all(T(0.0)) : v97;
    const V v99 = v98 / v52;
    const Mask v100 = v13 == v50;
    const V v101 = v100 ? L::all(T(1.0)) : L::all(T(0.0));
    const Mask v102 = L::all(T(0.0)) == v50;
    const V v103 = v102 ? L::all(T(2.0)) : L::all(T(1.0));
    const V v104 = v101 / v103;
    const V v105 = v99 * v104;
    const V v106 = v105 / v16;
    const V v115 = 1 / (v52 * v52);
    const V v116 = v98 * v115;
    const V v117 = v116 * v50;
    const V v118 = -v117;
    const V v119 = v51 ? L::all(T(0.0)) : v118;
    const V v120 = v119 / v21;
    const V v125 = 1 / (v46 * v46);
    const V v126 = v68 * v125;
    const V v127 = v126 * v0;
    const V v128 = -v127;
    const V v129 = v31 ? L::all(T(0.0)) : v128;
    const V v130 = 1 / (v42 * v42);
    const V v131 = v84 * v130;
    const V v132 = v131 * v40;
    const V v133 = -v132;
    const V v134 = v41 ? L::all(T(0.0)) : v133;
    const V v135 = v129 + v134;
    const V v136 = v135 + v85;
    const V v147 = 1 / (v36 * v36);
    const V v148 = v88 * v147;
    const V v149 = v148 * v9;
    const V v150 = -v149;
    const V v151 = v35 ? L::all(T(0.0)) : v150;
    const V v152 = v151 / v25;
    PHYSARUM_EACH(e, m) {
      const V v28 = x[e] * slope[e];
      const V v29 = x[e] - v28;
      const Mask v30 = v29 >= L::all(T(0.0));
      const V v70 = c[e] * v69;
      const V v71 = v30 ? v70 : L::all(T(0.0));
      const V v72 = v30 ? L::all(T(0.0)) : v70;
      const V v73 = -v72;
      const V v74 = v71 + v73;
      const V v90 = slope[e] * slope[e];
      const V v91 = v89 * v90;
      const V v92 = c[e] * v91;
      const V v93 = v74 + v92;
      const V v107 = -v28;
      const Mask v108 = v107 == v13;
      const V v109 = v108 ? L::all(1) : V{};
      const V v110 = v106 * v109;
      const V v111 = -v110;
      const V v112 = -v74;
      const V v113 = v111 + v112;
      const Mask v114 = v28 >= L::all(T(0.0));
      const V v121 = L::abs(v28);
      const Mask v122 = v121 == v15;
      const V v123 = v122 ? L::all(1) : V{};
      const V v124 = v120 * v123;
      const V v137 = c[e] * v136;
      const V v138 = v124 + v137;
      const V v139 = v114 ? v138 : L::all(T(0.0));
      const V v140 = v113 + v139;
      const V v141 = v114 ? L::all(T(0.0)) : v138;
      const V v142 = -v141;
      const V v143 = v140 + v142;
      const V v144 = v143 * slope[e];
      const V v145 = v93 + v144;
      const V v146 = x[e] * v145;
      const Mask v153 = slope[e] == v8;
      const V v154 = v153 ? L::all(1) : V{};
      const V v155 = v152 * v154;
      const V v156 = c[e] * x[e];
      const V v157 = v156 * v89;
      const V v158 = L::all(T(2.0)) * slope[e];
      const V v159 = v157 * v158;
      const V v160 = v155 + v159;
      const V v161 = x[e] * v143;
      const V v162 = v160 + v161;
      const V v163 = L::abs(v29);
      const V v164 = v69 * v163;
      const V v165 = v136 * v121;
      const V v166 = v164 + v165;
      const V v167 = v91 * x[e];
      const V v168 = v166 + v167;
      const V v169 = c[e] * v168;
      out.on_log_x[e] = v146;
      out.on_slope[e] = v162;
      out.on_log_c[e] = v169;
    }
  }
  if (!directed) {
    V v0 = L::all(T(0.0));
    V v6 = L::all(T(0.0));
    V v8 = L::all(-L::infinity());
    V v10 = L::all(T(0.0));
    PHYSARUM_EACH(e, m) {
      const V v1 = x[e] * slope[e];
      const V v2 = L::abs(v1);
      const V v3 = x[e] - v2;
      const V v4 = L::abs(v3);
      const V v5 = c[e] * v4;
      v0 = v0 + v5;
      const V v7 = c[e] * v2;
      v6 = v6 + v7;
      const V v9 = L::abs(slope[e]);
      v8 = greater<L>(v8, v9);
      const V v11 = c[e] * x[e];
      const V v12 = slope[e] * slope[e];
      const V v13 = v11 * v12;
      v10 = v10 + v13;
    }
    v0 = L::total(v0);
    v6 = L::total(v6);
    v8 = L::greatest(v8);
    v10 = L::total(v10);
    V v14 = L::all(T(0.0));
    PHYSARUM_EACH(e, m) {
      const V v15 = L::abs(slope[e]);
      const Mask v16 = v15 == v8;
      const V v17 = v16 ? L::all(1) : V{};
      v14 = v14 + v17;
    }
    v14 = L::total(v14);
    const Mask v22 = v0 == L::all(T(0.0));
    const V v23 = v22 ? L::all(T(1.0)) : v6;
    const V v24 = v0 / v23;
    const V v25 = v22 ? L::all(T(0.0)) : v24;
    const Mask v26 = v8 <= L::all(T(0.0));
    const Mask v27 = v10 > L::all(T(0.0));
    const Mask v28 = v26 & v27;
    const Mask v29 = v10 == L::all(T(0.0));
    const V v30 = v29 ? L::all(T(1.0)) : v8;
    const V v31 = v10 / v30;
    const V v32 = v29 ? L::all(T(0.0)) : v31;
    const V v33 = v28 ? L::all(L::infinity()) : v32;
    const V v34 = v6 - v33;
    const Mask v35 = v34 == L::all(T(0.0));
    const V v36 = v35 ? L::all(T(1.0)) : v6;
    const V v37 = v34 / v36;
    const V v38 = v35 ? L::all(T(0.0)) : v37;
    const V v39 = L::abs(v38);
    const V v40 = greater<L>(v39, v25);
    const Mask v41 = v25 == v40;
    const V v42 = v41 ? L::all(T(1.0)) : L::all(T(0.0));
    const Mask v43 = v39 == v40;
    const V v44 = v43 ? L::all(T(2.0)) : L::all(T(1.0));
    const V v45 = v42 / v44;
    const V v46 = L::all(T(1.0)) * v45;
    const V v47 = v22 ? L::all(T(0.0)) : v46;
    const V v48 = v47 / v23;
    const Mask v54 = v38 >= L::all(T(0.0));
    const V v55 = v43 ? L::all(T(1.0)) : L::all(T(0.0));
    const V v56 = v41 ? L::all(T(2.0)) : L::all(T(1.0));
    const V v57 = v55 / v56;
    const V v58 = L::all(T(1.0)) * v57;
    const V v59 = v54 ? v58 : L::all(T(0.0));
    const V v60 = v54 ? L::all(T(0.0)) : v58;
    const V v61 = -v60;
    const V v62 = v59 + v61;
    const V v63 = v35 ? L::all(T(0.0)) : v62;
    const V v64 = v63 / v36;
    const V v65 = -v64;
    const V v66 = v28 ? L::all(T(0.0)) : v65;
    const V v67 = v29 ? L::all(T(0.0)) : v66;
    const V v68 = v67 / v30;
    const V v75 = 1 / (v23 * v23);
    const V v76 = v47 * v75;
    const V v77 = v76 * v0;
    const V v78 = -v77;
    const V v79 = v22 ? L::all(T(0.0)) : v78;
    const V v80 = 1 / (v36 * v36);
    const V v81 = v63 * v80;
    const V v82 = v81 * v34;
    const V v83 = -v82;
    const V v84 = v35 ? L::all(T(0.0)) : v83;
    const V v85 = v79 + v84;
    const V v86 = v85 + v64;
    const V v97 = 1 / (v30 * v30);
    const V v98 = v67 * v97;
    const V v99 = v98 * v10;
    const V v100 = -v99;
    const V v101 = v29 ? L::all(T(0.0)) : v100;
    const V v102 = v101 / v14;
    PHYSARUM_EACH(e, m) {
      const V v18 = x[e] * slope[e];
      const V v19 = L::abs(v18);
      const V v20 = x[e] - v19;
      const Mask v21 = v20 >= L::all(T(0.0));
      const V v49 = c[e] * v48;
      const V v50 = v21 ? v49 : L::all(T(0.0));
      const V v51 = v21 ? L::all(T(0.0)) : v49;
      const V v52 = -v51;
      const V v53 = v50 + v52;
      const V v69 = slope[e] * slope[e];
      const V v70 = v68 * v69;
      const V v71 = c[e] * v70;
      const V v72 = v53 + v71;
      const Mask v73 = v18 >= L::all(T(0.0));
      const V v74 = -v53;
      const V v87 = c[e] * v86;
      const V v88 = v74 + v87;
      const V v89 = v73 ? v88 : L::all(T(0.0));
      const V v90 = v73 ? L::all(T(0.0)) : v88;
      const V v91 = -v90;
      const V v92 = v89 + v91;
      const V v93 = v92 * slope[e];
      const V v94 = v72 + v93;
      const V v95 = x[e] * v94;
      const Mask v96 = slope[e] >= L::all(T(0.0));
      const V v103 = L::abs(slope[e]);
      const Mask v104 = v103 == v8;
      const V v105 = v104 ? L::all(1) : V{};
      const V v106 = v102 * v105;
      const V v107 = v96 ? v106 : L::all(T(0.0));
      const V v108 = v96 ? L::all(T(0.0)) : v106;
      const V v109 = -v108;
      const V v110 = v107 + v109;
      const V v111 = c[e] * x[e];
      const V v112 = v111 * v68;
      const V v113 = L::all(T(2.0)) * slope[e];
      const V v114 = v112 * v113;
      const V v115 = v110 + v114;
      const V v116 = x[e] * v92;
      const V v117 = v115 + v116;
      const V v118 = L::abs(v20);
      const V v119 = v48 * v118;
      const V v120 = v86 * v19;
      const V v121 = v119 + v120;
      const V v122 = v70 * x[e];
      const V v123 = v121 + v122;
      const V v124 = c[e] * v123;
      out.on_log_x[e] = v95;
      out.on_slope[e] = v117;
      out.on_log_c[e] = v124;
    }
  }
}

// From decisions/floor.py
template <class L>
PHYSARUM_INLINE void first_floor(int m, const Real<L>* c, const Real<L>* flow, Real<L> unit, Real<L> relative, Truth<L> idle, bool directed, Real<L>* out) {
  PHYSARUM_LANES(L);
  if (directed) {
    V v0 = L::all(T(0.0));
    const V v1 = L::all(T(1.0)) / unit;
    PHYSARUM_EACH(e, m) {
      const V v2 = flow[e] * v1;
      const V v3 = v2 * v2;
      const V v4 = c[e] * v3;
      v0 = v0 + v4;
    }
    v0 = L::total(v0);
    const V v5 = L::all(T(sizeof(T) == 8 ? 0.03 : 0.3)) * relative;
    const V v6 = v5 * unit;
    PHYSARUM_EACH(e, m) {
      const V v7 = v0 / c[e];
      const V v8 = idle ? L::all(T(1.0)) : v7;
      const V v9 = L::all(T(1.0)) / v8;
      const V v10 = lesser<L>(v8, v9);
      const V v11 = v6 * v10;
      out[e] = v11;
    }
  }
  if (!directed) {
    V v0 = L::all(T(0.0));
    const V v1 = L::all(T(1.0)) / unit;
    PHYSARUM_EACH(e, m) {
      const V v2 = flow[e] * v1;
      const V v3 = v2 * v2;
      const V v4 = c[e] * v3;
      v0 = v0 + v4;
    }
    v0 = L::total(v0);
    const V v5 = relative * unit;
    PHYSARUM_EACH(e, m) {
      const V v6 = v0 / c[e];
      const V v7 = idle ? L::all(T(1.0)) : v6;
      const V v8 = L::min(L::all(T(1.0)), v7);
      const V v9 = v5 * v8;
      out[e] = v9;
    }
  }
}

// From decisions/start.py
template <class L>
PHYSARUM_INLINE void first_state(int m, const Real<L>* x0, const Real<L>* flow, Scale<L> scale, bool given, bool carried, Real<L>* out) {
  PHYSARUM_LANES(L);
  if (given && carried) {
    PHYSARUM_EACH(e, m) {
      const V v0 = L::log(x0[e]);
      out[e] = v0;
    }
  }
  if (given && !carried) {
    PHYSARUM_EACH(e, m) {
      const V v0 = L::log(x0[e]);
      out[e] = v0;
    }
  }
  if (!given && carried) {
    V v0 = L::all(T(0.0));
    PHYSARUM_EACH(e, m) {
      const V v1 = L::abs(flow[e]);
      v0 = v0 + v1;
    }
    v0 = L::total(v0);
    const V v3 = v0 / L::all(T(m));
    const V v4 = L::all(T(0.1)) * v3;
    const Mask v5 = v4 > L::all(T(0.0));
    const V v6 = v5 ? v4 : scale.unit;
    PHYSARUM_EACH(e, m) {
      const V v2 = L::abs(flow[e]);
      const V v7 = v2 + v6;
      const V v8 = L::log(v7);
      out[e] = v8;
    }
  }
  if (!given && !carried) {
    PHYSARUM_EACH(e, m) {
      out[e] = scale.log_unit;
    }
  }
}

// From decisions/start.py
template <class L>
PHYSARUM_INLINE Start<L> first_step(int m, const Real<L>* rate, const Real<L>* stress, Real<L> tolerance, Real<L> factor, Truth<L> resolved, Real<L> admitted) {
  PHYSARUM_LANES(L);
  Start<L> out;
  V v0 = L::all(-L::infinity());
  Mask v2 = truth<L>(true);
  Mask v4 = truth<L>(true);
  PHYSARUM_EACH(e, m) {
    const V v1 = L::abs(rate[e]);
    v0 = greater<L>(v0, v1);
    const Mask v3 = L::finite(stress[e]);
    v2 = v2 & v3;
    const Mask v5 = L::finite(rate[e]);
    v4 = v4 & v5;
  }
  v0 = L::greatest(v0);
  v2 = L::every(v2);
  v4 = L::every(v4);
  const V v6 = L::sqrt(tolerance);
  const V v7 = L::sqrt(v6);
  const V v8 = v7 / v0;
  const Mask v9 = v8 < L::all(T(1.0));
  const Mask v10 = L::all(T(1.0)) != L::all(T(1.0));
  const Mask v11 = v9 | v10;
  const V v12 = v11 ? v8 : L::all(T(1.0));
  const V v13 = factor * v12;
  const Mask v14 = admitted == L::all(T(-1.0));
  const V v15 = v4 ? L::all(T(-1.0)) : L::all(T(4.0));
  const V v16 = v2 ? v15 : L::all(T(7.0));
  const V v17 = resolved ? v16 : L::all(T(8.0));
  const V v18 = v14 ? v17 : admitted;
  out.h = v13;
  out.status = v18;
  return out;
}

// From decisions/crossing.py
template <class L>
PHYSARUM_INLINE void interpolated(int m, Real<L> share, const Real<L>* u0, const Real<L>* u1, const Real<L>* first, const Real<L>* second, Real<L>* out) {
  PHYSARUM_LANES(L);
  const V v1 = L::all(T(1.0)) - share;
  PHYSARUM_EACH(e, m) {
    const V v0 = u1[e] - u0[e];
    const V v2 = share * second[e];
    const V v3 = first[e] + v2;
    const V v4 = v1 * v3;
    const V v5 = v0 + v4;
    const V v6 = share * v5;
    const V v7 = u0[e] + v6;
    out[e] = v7;
  }
}

// From decisions/step_size.py
template <class L>
PHYSARUM_INLINE StepControl<L> judged(StepControl<L> control, Real<L> h, StepError<L> error, Truth<L> resolved, Real<L> safety, Real<L> order) {
  PHYSARUM_LANES(L);
  StepControl<L> out;
  const Mask v0 = L::finite(error.squared);
  const Mask v1 = v0 & error.calm;
  const Mask v2 = error.squared <= L::all(T(1.0));
  const Mask v3 = v1 & v2;
  const V v4 = L::all(T(0.99)) * control.h;
  const Mask v5 = h < v4;
  const Mask v6 = v3 & v5;
  const Mask v7 = control.last == L::all(T(0.0));
  const V v8 = v7 ? L::all(T(6.0)) : L::all(T(1.0));
  const V v9 = L::log(error.squared);
  const V v10 = L::all(T(-0.5)) / order;
  const V v11 = v9 * v10;
  const V v12 = L::exp(v11);
  const V v13 = safety * v12;
  const V v14 = L::max(L::all(T(0.2)), v13);
  const V v15 = lesser<L>(v8, v14);
  const V v16 = v1 ? v15 : L::all(T(0.3));
  const V v17 = h * v16;
  const V v18 = greater<L>(control.h, v17);
  const V v19 = v6 ? v18 : v17;
  const V v20 = v0 ? L::all(T(1.0)) : L::all(T(2.0));
  const V v21 = resolved ? L::all(T(0.0)) : L::all(T(3.0));
  const V v22 = v3 ? v21 : v20;
  const V v23 = control.tried + L::all(T(1.0));
  out.h = v19;
  out.last = v22;
  out.tried = v23;
  out.distance = control.distance;
  return out;
}

// From decisions/step_size.py
template <class L>
PHYSARUM_INLINE StepControl<L> just_past_gap(StepControl<L> control, Real<L> distance, Real<L> gap, Real<L> h, Real<L> t) {
  PHYSARUM_LANES(L);
  StepControl<L> out;
  const Mask v0 = control.last == L::all(T(0.0));
  const Mask v1 = distance < control.distance;
  const Mask v2 = v0 & v1;
  const V v3 = L::all(T(1.02)) * h;
  const V v4 = distance / gap;
  const V v5 = L::log(v4);
  const V v6 = v3 * v5;
  const V v7 = control.distance / distance;
  const V v8 = L::log(v7);
  const V v9 = v6 / v8;
  const V v10 = L::all(T(0.001)) * t;
  const V v11 = v9 + v10;
  const Mask v12 = control.h < v11;
  const Mask v13 = v11 != v11;
  const Mask v14 = v12 | v13;
  const V v15 = v14 ? control.h : v11;
  const V v16 = v2 ? v15 : control.h;
  const V v17 = v0 ? distance : control.distance;
  out.h = v16;
  out.last = control.last;
  out.tried = control.tried;
  out.distance = v17;
  return out;
}

// From decisions/certificate.py
template <class L>
PHYSARUM_INLINE Truth<L> meets(Real<L> error, Real<L> residual, Real<L> gap) {
  PHYSARUM_LANES(L);
  Truth<L> out;
  const Mask v0 = error <= gap;
  const Mask v1 = residual <= gap;
  const Mask v2 = v0 & v1;
  out = v2;
  return out;
}

// From decisions/crossing.py
template <class L>
PHYSARUM_INLINE Bracket<L> narrowed(Bracket<L> bracket, Real<L> guess, Real<L> error, Real<L> gap) {
  PHYSARUM_LANES(L);
  Bracket<L> out;
  const V v0 = error / gap;
  const V v1 = L::max(L::all(T(1e-06)), v0);
  const V v2 = L::log(v1);
  const Mask v3 = v2 <= L::all(T(0.0));
  const V v4 = v3 ? bracket.early : guess;
  const V v5 = v3 ? guess : bracket.late;
  const Mask v6 = bracket.side > L::all(T(0.0));
  const V v7 = bracket.above / L::all(T(2.0));
  const V v8 = v6 ? v7 : bracket.above;
  const V v9 = v3 ? v8 : v2;
  const Mask v10 = bracket.side < L::all(T(0.0));
  const V v11 = bracket.below / L::all(T(2.0));
  const V v12 = v10 ? v11 : bracket.below;
  const V v13 = v3 ? v2 : v12;
  const V v14 = v3 ? L::all(T(1.0)) : L::all(T(-1.0));
  out.early = v4;
  out.late = v5;
  out.above = v9;
  out.below = v13;
  out.side = v14;
  return out;
}

// From decisions/crossing.py
template <class L>
PHYSARUM_INLINE Real<L> next_guess(Bracket<L> bracket) {
  PHYSARUM_LANES(L);
  Real<L> out;
  const V v0 = bracket.late - bracket.early;
  const V v1 = bracket.above - bracket.below;
  const V v2 = bracket.above / v1;
  const V v3 = v0 * v2;
  const V v4 = bracket.early + v3;
  out = v4;
  return out;
}

// From decisions/floor.py
template <class L>
PHYSARUM_INLINE Real<L> next_refit(Real<L> tried, bool sparse) {
  PHYSARUM_LANES(L);
  Real<L> out;
  if (sparse) {
    const V v0 = L::all(T(2.0)) * tried;
    const V v1 = L::max(L::all(T(8.0)), v0);
    out = v1;
  }
  if (!sparse) {
    const V v0 = L::all(T(2.0)) * tried;
    const V v1 = L::max(L::all(T(64.0)), v0);
    out = v1;
  }
  return out;
}

// From decisions/certificate.py
template <class L>
PHYSARUM_INLINE Bounds<L> nonlinear_bounds(int m, const Real<L>* c, const Real<L>* x, const Real<L>* flow, const Real<L>* slope, Real<L> energy, const Real<L>* resting, Real<L> exponent, Truth<L> convex) {
  PHYSARUM_LANES(L);
  Bounds<L> out;
  V v0 = L::all(T(0.0));
  const V v3 = L::all(T(0.0)) * L::all(T(0.0));
  V v11 = L::all(-L::infinity());
  V v13 = L::all(T(0.0));
  V v17 = L::all(-L::infinity());
  V v18 = L::all(T(0.0));
  V v21 = L::all(T(0.0));
  PHYSARUM_EACH(e, m) {
    const V v1 = L::abs(flow[e]);
    const Mask v2 = v1 > L::all(T(0.0));
    const V v4 = v2 ? v1 : L::all(T(1.0));
    const V v5 = L::log(v4);
    const V v6 = exponent * v5;
    const V v7 = v3 + v6;
    const V v8 = L::exp(v7);
    const V v9 = v2 ? v8 : L::all(T(0.0));
    const V v10 = c[e] * v9;
    v0 = v0 + v10;
    const V v12 = L::abs(slope[e]);
    v11 = greater<L>(v11, v12);
    const V v14 = resting[e] - L::all(T(1.0));
    const V v15 = L::abs(v14);
    const V v16 = v10 * v15;
    v13 = v13 + v16;
    v17 = greater<L>(v17, resting[e]);
    const V v19 = c[e] * x[e];
    const V v20 = v19 * v15;
    v18 = v18 + v20;
    const V v22 = v19 * resting[e];
    v21 = v21 + v22;
  }
  v0 = L::total(v0);
  v11 = L::greatest(v11);
  v13 = L::total(v13);
  v17 = L::greatest(v17);
  v18 = L::total(v18);
  v21 = L::total(v21);
  V v23 = L::all(T(0.0));
  const Mask v30 = exponent > L::all(T(1.0));
  const V v31 = exponent - L::all(T(1.0));
  const V v32 = v30 ? v31 : L::all(T(1.0));
  const V v33 = exponent / v32;
  PHYSARUM_EACH(e, m) {
    const V v24 = L::abs(slope[e]);
    const Mask v25 = v24 == L::all(T(0.0));
    const V v26 = v25 ? L::all(T(1.0)) : v11;
    const V v27 = v24 / v26;
    const V v28 = v25 ? L::all(T(0.0)) : v27;
    const Mask v29 = v28 > L::all(T(0.0));
    const V v34 = v29 ? v28 : L::all(T(1.0));
    const V v35 = L::log(v34);
    const V v36 = v33 * v35;
    const V v37 = v3 + v36;
    const V v38 = L::exp(v37);
    const V v39 = v29 ? v38 : L::all(T(0.0));
    const V v40 = c[e] * v39;
    v23 = v23 + v40;
  }
  v23 = L::total(v23);
  const Mask v41 = exponent < L::all(T(1.0));
  const Mask v42 = energy == L::all(T(0.0));
  const Mask v43 = v11 > L::all(T(0.0));
  const Mask v44 = v30 & v43;
  const V v45 = v44 ? v23 : L::all(T(1.0));
  const V v46 = L::all(T(1.0)) / v33;
  const V v47 = raised<L>(v45, v46);
  const V v48 = v11 * v47;
  const V v49 = v42 ? L::all(T(1.0)) : v48;
  const V v50 = energy / v49;
  const V v51 = v42 ? L::all(T(0.0)) : v50;
  const V v52 = L::max(L::all(T(0.0)), v51);
  const V v53 = raised<L>(v52, exponent);
  const V v54 = v41 ? L::all(L::not_a_number()) : v53;
  const V v55 = v0 - v53;
  const Mask v56 = v55 == L::all(T(0.0));
  const V v57 = v56 ? L::all(T(1.0)) : v0;
  const V v58 = v55 / v57;
  const V v59 = v56 ? L::all(T(0.0)) : v58;
  const V v60 = v41 ? L::all(L::not_a_number()) : v59;
  const Mask v61 = v13 == L::all(T(0.0));
  const V v62 = v61 ? L::all(T(1.0)) : v0;
  const V v63 = v13 / v62;
  const V v64 = v61 ? L::all(T(0.0)) : v63;
  const V v65 = v17 - L::all(T(1.0));
  const V v66 = greater<L>(v64, v65);
  const V v67 = L::abs(v59);
  const V v68 = convex ? v67 : v66;
  const Mask v69 = v18 == L::all(T(0.0));
  const V v70 = v69 ? L::all(T(1.0)) : v21;
  const V v71 = v18 / v70;
  const V v72 = v69 ? L::all(T(0.0)) : v71;
  const V v73 = greater<L>(v68, v72);
  out.objective = v0;
  out.lower_bound = v54;
  out.gap = v60;
  out.error = v73;
  out.unreachable = truth<L>(false);
  return out;
}

// From decisions/floor.py
template <class L>
PHYSARUM_INLINE void refitted_floor(int m, const Real<L>* c, const Real<L>* grown, const Real<L>* slope, const Real<L>* floor, Real<L> relative, Truth<L> due, bool directed, Real<L>* out) {
  PHYSARUM_LANES(L);
  if (directed) {
    V v0 = L::all(T(0.0));
    V v5 = L::all(T(0.0));
    V v6 = L::all(-L::infinity());
    PHYSARUM_EACH(e, m) {
      const V v1 = grown[e] + floor[e];
      const V v2 = L::abs(slope[e]);
      const V v3 = v1 * v2;
      const V v4 = c[e] * v3;
      v0 = v0 + v4;
      v5 = v5 + L::all(T(1.0));
      v6 = greater<L>(v6, v3);
    }
    v0 = L::total(v0);
    v5 = L::total(v5);
    v6 = L::greatest(v6);
    const Mask v7 = v0 > L::all(T(0.0));
    const Mask v8 = due & v7;
    const V v10 = v5 * v6;
    PHYSARUM_EACH(e, m) {
      const V v9 = v0 / c[e];
      const V v11 = lesser<L>(v9, v10);
      const V v12 = relative * v11;
      const V v13 = -slope[e];
      const V v14 = L::max(L::all(T(1.0)), v13);
      const V v15 = v12 / v14;
      const V v16 = v8 ? v15 : floor[e];
      out[e] = v16;
    }
  }
  if (!directed) {
    V v0 = L::all(T(0.0));
    V v5 = L::all(T(0.0));
    V v6 = L::all(-L::infinity());
    PHYSARUM_EACH(e, m) {
      const V v1 = grown[e] + floor[e];
      const V v2 = L::abs(slope[e]);
      const V v3 = v1 * v2;
      const V v4 = c[e] * v3;
      v0 = v0 + v4;
      v5 = v5 + L::all(T(1.0));
      v6 = greater<L>(v6, v3);
    }
    v0 = L::total(v0);
    v5 = L::total(v5);
    v6 = L::greatest(v6);
    const Mask v7 = v0 > L::all(T(0.0));
    const Mask v8 = due & v7;
    const V v10 = v5 * v6;
    PHYSARUM_EACH(e, m) {
      const V v9 = v0 / c[e];
      const V v11 = lesser<L>(v9, v10);
      const V v12 = relative * v11;
      const V v13 = v12 / L::all(T(1.0));
      const V v14 = v8 ? v13 : floor[e];
      out[e] = v14;
    }
  }
}

// From decisions/rank.py
template <class L>
PHYSARUM_INLINE Rank<L> row_rank(Real<L> before, Real<L> after, Real<L> given, Real<L> left, Real<L> earlier) {
  PHYSARUM_LANES(L);
  Rank<L> out;
  const V v0 = L::all(T(sizeof(T) == 8 ? 1e-11 : 2e-05)) * before;
  const Mask v1 = after <= v0;
  const V v2 = L::all(T(1.0)) / after;
  const V v3 = v1 ? L::all(T(0.0)) : v2;
  const V v4 = L::abs(left);
  const V v5 = L::abs(given);
  const V v6 = L::sqrt(earlier);
  const V v7 = before * v6;
  const V v8 = v5 + v7;
  const V v9 = L::all(T(sizeof(T) == 8 ? 1e-08 : 0.001)) * v8;
  const Mask v10 = v4 > v9;
  const Mask v11 = v1 & v10;
  const Mask v12 = ~v11;
  out.scale = v3;
  out.consistent = v12;
  return out;
}

// From decisions/ending.py
template <class L>
PHYSARUM_INLINE Truth<L> runs_again(Real<L> status, bool carried) {
  PHYSARUM_LANES(L);
  Truth<L> out;
  if (carried) {
    const Mask v0 = status != L::all(T(0.0));
    const Mask v1 = status != L::all(T(3.0));
    const Mask v2 = v0 & v1;
    const Mask v3 = status != L::all(T(4.0));
    const Mask v4 = v2 & v3;
    out = v4;
  }
  if (!carried) {
    const Mask v0 = status == L::all(T(8.0));
    const Mask v1 = status == L::all(T(7.0));
    const Mask v2 = v0 | v1;
    out = v2;
  }
  return out;
}

// From decisions/start.py
template <class L>
PHYSARUM_INLINE Scale<L> scale_of(int m, const Real<L>* flow, Truth<L> idle) {
  PHYSARUM_LANES(L);
  Scale<L> out;
  V v0 = L::all(-L::infinity());
  PHYSARUM_EACH(e, m) {
    const V v1 = L::abs(flow[e]);
    v0 = greater<L>(v0, v1);
  }
  v0 = L::greatest(v0);
  const V v2 = idle ? L::all(T(1.0)) : v0;
  const V v3 = L::log(v2);
  out.unit = v2;
  out.log_unit = v3;
  return out;
}

// From decisions/step_size.py
template <class L>
PHYSARUM_INLINE Real<L> sense(Real<L> slope, bool directed, bool carried) {
  PHYSARUM_LANES(L);
  Real<L> out;
  if (directed && carried) {
    const Mask v0 = slope < L::all(T(0.0));
    const V v1 = v0 ? L::all(T(0.0)) : L::all(T(1.0));
    out = v1;
  }
  if (directed && !carried) {
    const Mask v0 = slope < L::all(T(0.0));
    const V v1 = v0 ? L::all(T(1.0)) : L::all(T(1.0));
    out = v1;
  }
  if (!directed && carried) {
    const Mask v0 = slope < L::all(T(0.0));
    const V v1 = v0 ? L::all(T(-1.0)) : L::all(T(1.0));
    out = v1;
  }
  if (!directed && !carried) {
    const Mask v0 = slope < L::all(T(0.0));
    const V v1 = v0 ? L::all(T(-1.0)) : L::all(T(1.0));
    out = v1;
  }
  return out;
}

// From decisions/floor.py
template <class L>
PHYSARUM_INLINE Truth<L> spread_widely(int m, const Real<L>* c) {
  PHYSARUM_LANES(L);
  Truth<L> out;
  V v0 = L::all(-L::infinity());
  V v1 = L::all(L::infinity());
  PHYSARUM_EACH(e, m) {
    v0 = greater<L>(v0, c[e]);
    v1 = lesser<L>(v1, c[e]);
  }
  v0 = L::greatest(v0);
  v1 = L::least(v1);
  const V v2 = L::all(T(sizeof(T) == 8 ? 100000000.0 : 100000.0)) * v1;
  const Mask v3 = v0 > v2;
  out = v3;
  return out;
}

// From decisions/step_size.py
template <class L>
PHYSARUM_INLINE Real<L> step_end(Real<L> t, Real<L> h, Real<L> stop, Real<L> dtmax) {
  PHYSARUM_LANES(L);
  Real<L> out;
  const Mask v0 = stop > t;
  const V v1 = L::all(T(1.01)) * h;
  const V v2 = lesser<L>(v1, dtmax);
  const V v3 = t + v2;
  const Mask v4 = v3 >= stop;
  const Mask v5 = v0 & v4;
  const V v6 = lesser<L>(h, dtmax);
  const V v7 = t + v6;
  const V v8 = v5 ? stop : v7;
  out = v8;
  return out;
}

// From decisions/step_size.py
template <class L>
PHYSARUM_INLINE StepError<L> step_error(int m, const Real<L>* estimate, const Real<L>* u0, const Real<L>* x0, const Real<L>* u1, const Real<L>* x1, const Real<L>* stress, const Real<L>* floor, Scale<L> scale, Real<L> tolerance, Truth<L> averaged, bool floored, bool carried) {
  PHYSARUM_LANES(L);
  StepError<L> out;
  if (floored && carried) {
    V v0 = L::all(T(0.0));
    const V v10 = L::all(T(sizeof(T) == 8 ? 1e-14 : 1e-06)) * scale.unit;
    Mask v16 = truth<L>(true);
    const V v18 = scale.log_unit + L::all(T(-9.210340371976182));
    PHYSARUM_EACH(e, m) {
      const V v1 = x0[e] + floor[e];
      const V v2 = estimate[e] * v1;
      const Mask v3 = u0[e] > u1[e];
      const V v4 = v3 ? u0[e] : u1[e];
      const V v5 = scale.log_unit - v4;
      const V v6 = L::max(L::all(T(0.0)), v5);
      const V v7 = L::all(T(1.0)) + v6;
      const V v8 = tolerance * v7;
      const V v9 = v8 * v1;
      const V v11 = v9 + v10;
      const V v12 = v2 / v11;
      const V v13 = v12 * v12;
      const V v14 = L::all(T(0.0)) * stress[e];
      const V v15 = v13 + v14;
      v0 = v0 + v15;
      const V v17 = u1[e] - u0[e];
      const V v19 = v18 - u0[e];
      const V v20 = L::max(L::all(T(8.006367567650246)), v19);
      const Mask v21 = v17 <= v20;
      v16 = v16 & v21;
    }
    v0 = L::total(v0);
    v16 = L::every(v16);
    const V v22 = v0 / L::all(T(m));
    out.squared = v22;
    out.calm = v16;
  }
  if (floored && !carried) {
    V v0 = L::all(T(0.0));
    const V v10 = L::all(T(sizeof(T) == 8 ? 1e-14 : 1e-06)) * scale.unit;
    Mask v16 = truth<L>(true);
    PHYSARUM_EACH(e, m) {
      const V v1 = x0[e] + floor[e];
      const V v2 = estimate[e] * v1;
      const Mask v3 = u0[e] > u1[e];
      const V v4 = v3 ? u0[e] : u1[e];
      const V v5 = scale.log_unit - v4;
      const V v6 = L::max(L::all(T(0.0)), v5);
      const V v7 = L::all(T(1.0)) + v6;
      const V v8 = tolerance * v7;
      const V v9 = v8 * v1;
      const V v11 = v9 + v10;
      const V v12 = v2 / v11;
      const V v13 = v12 * v12;
      const V v14 = L::all(T(0.0)) * stress[e];
      const V v15 = v13 + v14;
      v0 = v0 + v15;
      const V v17 = L::all(T(3000.0)) * v1;
      const Mask v18 = x1[e] <= v17;
      v16 = v16 & v18;
    }
    v0 = L::total(v0);
    v16 = L::every(v16);
    const V v19 = v0 / L::all(T(m));
    out.squared = v19;
    out.calm = v16;
  }
  if (!floored && carried) {
    V v0 = L::all(T(0.0));
    const V v1 = L::all(T(sizeof(T) == 8 ? 1e-07 : 0.001)) * scale.unit;
    const V v11 = L::all(T(sizeof(T) == 8 ? 1e-14 : 1e-06)) * scale.unit;
    V v17 = L::all(-L::infinity());
    Mask v22 = truth<L>(true);
    const V v24 = scale.log_unit + L::all(T(-9.210340371976182));
    PHYSARUM_EACH(e, m) {
      const V v2 = x0[e] + v1;
      const V v3 = estimate[e] * v2;
      const Mask v4 = u0[e] > u1[e];
      const V v5 = v4 ? u0[e] : u1[e];
      const V v6 = scale.log_unit - v5;
      const V v7 = L::max(L::all(T(0.0)), v6);
      const V v8 = L::all(T(1.0)) + v7;
      const V v9 = tolerance * v8;
      const V v10 = v9 * v2;
      const V v12 = v10 + v11;
      const V v13 = v3 / v12;
      const V v14 = v13 * v13;
      const V v15 = L::all(T(0.0)) * stress[e];
      const V v16 = v14 + v15;
      v0 = v0 + v16;
      const V v18 = L::abs(estimate[e]);
      const V v19 = L::all(T(sizeof(T) == 8 ? 1e-14 : 1e-06)) * v7;
      const V v20 = L::all(T(1.0)) + v19;
      const V v21 = v18 / v20;
      v17 = greater<L>(v17, v21);
      const V v23 = u1[e] - u0[e];
      const V v25 = v24 - u0[e];
      const V v26 = L::max(L::all(T(8.006367567650246)), v25);
      const Mask v27 = v23 <= v26;
      v22 = v22 & v27;
    }
    v0 = L::total(v0);
    v17 = L::greatest(v17);
    v22 = L::every(v22);
    const V v28 = v0 / L::all(T(m));
    const V v29 = v17 * v17;
    const V v30 = greater<L>(v28, v29);
    const V v31 = averaged ? v30 : v28;
    out.squared = v31;
    out.calm = v22;
  }
  if (!floored && !carried) {
    V v0 = L::all(T(0.0));
    const V v1 = L::all(T(sizeof(T) == 8 ? 1e-07 : 0.001)) * scale.unit;
    const V v11 = L::all(T(sizeof(T) == 8 ? 1e-14 : 1e-06)) * scale.unit;
    V v17 = L::all(-L::infinity());
    Mask v22 = truth<L>(true);
    PHYSARUM_EACH(e, m) {
      const V v2 = x0[e] + v1;
      const V v3 = estimate[e] * v2;
      const Mask v4 = u0[e] > u1[e];
      const V v5 = v4 ? u0[e] : u1[e];
      const V v6 = scale.log_unit - v5;
      const V v7 = L::max(L::all(T(0.0)), v6);
      const V v8 = L::all(T(1.0)) + v7;
      const V v9 = tolerance * v8;
      const V v10 = v9 * v2;
      const V v12 = v10 + v11;
      const V v13 = v3 / v12;
      const V v14 = v13 * v13;
      const V v15 = L::all(T(0.0)) * stress[e];
      const V v16 = v14 + v15;
      v0 = v0 + v16;
      const V v18 = L::abs(estimate[e]);
      const V v19 = L::all(T(sizeof(T) == 8 ? 1e-14 : 1e-06)) * v7;
      const V v20 = L::all(T(1.0)) + v19;
      const V v21 = v18 / v20;
      v17 = greater<L>(v17, v21);
      const V v23 = L::all(T(3000.0)) * v2;
      const Mask v24 = x1[e] <= v23;
      v22 = v22 & v24;
    }
    v0 = L::total(v0);
    v17 = L::greatest(v17);
    v22 = L::every(v22);
    const V v25 = v0 / L::all(T(m));
    const V v26 = v17 * v17;
    const V v27 = greater<L>(v25, v26);
    const V v28 = averaged ? v27 : v25;
    out.squared = v28;
    out.calm = v22;
  }
  return out;
}

// From decisions/step_size.py
template <class L>
PHYSARUM_INLINE Real<L> step_tolerance(Real<L> tolerance, StepControl<L> control, bool averaged, bool timed) {
  PHYSARUM_LANES(L);
  Real<L> out;
  if (averaged && timed) {
    const V v0 = control.tried / L::all(T(100.0));
    const V v1 = L::all(T(1.0)) + v0;
    const V v2 = tolerance / v1;
    out = v2;
  }
  if (averaged && !timed) {
    const V v0 = control.tried / L::all(T(100.0));
    const V v1 = L::all(T(1.0)) + v0;
    const V v2 = tolerance / v1;
    out = v2;
  }
  if (!averaged && timed) {
    const V v0 = control.distance / L::all(T(0.03));
    const Mask v1 = v0 < L::all(T(1.0));
    const Mask v2 = L::all(T(1.0)) != L::all(T(1.0));
    const Mask v3 = v1 | v2;
    const V v4 = v3 ? v0 : L::all(T(1.0));
    const V v5 = tolerance * v4;
    out = v5;
  }
  if (!averaged && !timed) {
    out = tolerance;
  }
  return out;
}

// From decisions/step_size.py
template <class L>
PHYSARUM_INLINE void turn_error(int m, const Real<L>* estimate, const Real<L>* before, const Real<L>* after, const Real<L>* speed, Real<L> h, Real<L>* out) {
  PHYSARUM_LANES(L);
  PHYSARUM_EACH(e, m) {
    const V v0 = L::abs(estimate[e]);
    const V v1 = before[e] * after[e];
    const Mask v2 = v1 < L::all(T(0.0));
    const V v3 = after[e] - before[e];
    const V v4 = L::abs(v3);
    const Mask v5 = v4 > L::all(T(0.0001));
    const Mask v6 = v2 & v5;
    const V v7 = h * speed[e];
    const V v8 = v7 * v7;
    const V v9 = L::all(T(0.1)) * v8;
    const V v10 = L::abs(before[e]);
    const V v11 = L::abs(after[e]);
    const V v12 = lesser<L>(v10, v11);
    const V v13 = v12 / v4;
    const V v14 = v9 * v13;
    const V v15 = v6 ? v14 : L::all(T(0.0));
    const V v16 = v0 + v15;
    out[e] = v16;
  }
}

// From decisions/crossing.py
template <class L>
PHYSARUM_INLINE Bracket<L> whole_step(Real<L> before, Real<L> after, Real<L> gap) {
  PHYSARUM_LANES(L);
  Bracket<L> out;
  const V v0 = L::all(T(0.0)) + L::all(T(1.0));
  const V v1 = before / gap;
  const V v2 = L::max(L::all(T(1e-06)), v1);
  const V v3 = L::log(v2);
  const V v4 = L::max(L::all(T(1e-30)), v3);
  const V v5 = after / gap;
  const V v6 = L::max(L::all(T(1e-06)), v5);
  const V v7 = L::log(v6);
  const V v8 = L::min(L::all(T(0.0)), v7);
  out.early = L::all(T(0.0));
  out.late = v0;
  out.above = v4;
  out.below = v8;
  out.side = L::all(T(0.0));
  return out;
}

// From decisions/step_size.py
template <class L>
PHYSARUM_INLINE Real<L> within_feedback(int m, Real<L> h, const Real<L>* feedback, Real<L> gamma) {
  PHYSARUM_LANES(L);
  Real<L> out;
  V v0 = L::all(-L::infinity());
  PHYSARUM_EACH(e, m) {
    v0 = greater<L>(v0, feedback[e]);
  }
  v0 = L::greatest(v0);
  const V v1 = gamma * v0;
  const Mask v2 = v1 > L::all(T(0.0));
  const V v3 = L::all(T(0.8)) / v1;
  const Mask v4 = h < v3;
  const Mask v5 = v3 != v3;
  const Mask v6 = v4 | v5;
  const V v7 = v6 ? h : v3;
  const V v8 = v2 ? v7 : h;
  out = v8;
  return out;
}

// From decisions/step_size.py
template <class L>
PHYSARUM_INLINE Real<L> within_room(int m, Real<L> h, const Real<L>* rate, const Real<L>* u, Scale<L> scale) {
  PHYSARUM_LANES(L);
  Real<L> out;
  V v0 = L::all(-L::infinity());
  const V v1 = scale.log_unit + L::all(T(-9.210340371976182));
  PHYSARUM_EACH(e, m) {
    const V v2 = v1 - u[e];
    const V v3 = L::max(L::all(T(8.006367567650246)), v2);
    const V v4 = v3 - L::all(T(1.0));
    const V v5 = rate[e] / v4;
    v0 = greater<L>(v0, v5);
  }
  v0 = L::greatest(v0);
  const Mask v6 = v0 > L::all(T(0.0));
  const V v7 = L::all(T(1.0)) / v0;
  const Mask v8 = h < v7;
  const Mask v9 = v7 != v7;
  const Mask v10 = v8 | v9;
  const V v11 = v10 ? h : v7;
  const V v12 = v6 ? v11 : h;
  out = v12;
  return out;
}

// From decisions/step_size.py
template <class L>
PHYSARUM_INLINE void worth_correcting(int m, const Real<L>* unmet, const Real<L>* b, Truth<L> settling, Real<L>* out) {
  PHYSARUM_LANES(L);
  V v0 = L::all(T(0.0));
  V v2 = L::all(T(0.0));
  PHYSARUM_EACH(e, m) {
    const V v1 = unmet[e] * unmet[e];
    v0 = v0 + v1;
    const V v3 = b[e] * b[e];
    v2 = v2 + v3;
  }
  v0 = L::total(v0);
  v2 = L::total(v2);
  const V v4 = L::all(T(sizeof(T) == 8 ? 9e-28 : 9e-12)) * v2;
  const Mask v5 = v0 <= v4;
  const Mask v6 = settling & v5;
  PHYSARUM_EACH(e, m) {
    const V v7 = v6 ? L::all(T(0.0)) : unmet[e];
    out[e] = v7;
  }
}

}  // namespace physarum::decide
