import pytest

from dxcore.work import OutOfWorkError, limited, remembered, spend, spread


def test_work_ends_at_its_limit_and_counts_toward_an_outer_one():
    with limited(100) as outer:
        with pytest.raises(OutOfWorkError), limited(10):
            spend(11)
        assert outer.left == 89
        spend(89)
        with pytest.raises(OutOfWorkError):
            spend(1)


def test_an_inner_limit_may_exceed_an_outer_one_unless_that_is_firm():
    with limited(10), limited(50):
        spend(20)
    with limited(10), limited(firm=True), limited():
        spend(4)
        with pytest.raises(OutOfWorkError), limited(50):
            spend(7)
        spend(100)


def test_shared_work_is_all_done_and_counted_whichever_core_is_first():
    done = []

    def work(number):
        spend(number)
        done.append(number)

    with pytest.raises(OutOfWorkError), limited(5) as allowance:
        spread(work, range(50))
    assert (sorted(done), allowance.spent) == (list(range(50)), 49 * 25)


def test_shared_results_keep_their_order_and_errors_get_through():
    assert spread(lambda n: spread(lambda m: n * m, range(3)), range(9)) == [
        [0, n, 2 * n] for n in range(9)
    ]
    with pytest.raises(ZeroDivisionError):
        spread(lambda n: 1 / (n - 7), range(9))


def test_a_remembered_result_costs_the_same_work_and_is_interrupted_alike():
    calls = []

    @remembered(4)
    def square(number):
        calls.append(number)
        spend(7)
        return number**2

    with pytest.raises(OutOfWorkError), limited(5):
        square(3)
    for _ in range(2):
        with limited(10) as allowance:
            assert (square(3), allowance.spent) == (9, 7)
    with pytest.raises(OutOfWorkError), limited(5):
        square(3)
    assert calls == [3, 3]


def test_an_error_leaves_the_same_count_of_work_on_any_number_of_cores():
    def work(number):
        spend(1)
        raise ValueError(number)

    with pytest.raises(ValueError, match=r"^0$"), limited() as allowance:
        spread(work, range(20))
    assert allowance.spent == 20
